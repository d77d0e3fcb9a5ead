site_name: rbfjax
theme: readthedocs
nav:
  - Start: [index.md, tutorial.md, heat.md]
  - Derivatives and fits: [stencils.md, choosing.md, kernels.md, interpolation.md, transforms.md]
  - Nodes: [domains.md, meshes.md, surfaces.md, adaptivity.md]
  - PDEs: [boundary-value-problems.md, systems.md, nonlinear.md, evolve.md, time-stepping.md, schemes.md]
  - Reference: [accuracy.md, benchmarks.md, performance.md, method.md, coming-from.md, contributing.md, api.md]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            show_if_no_docstring: false
            merge_init_into_class: true
            docstring_section_style: list
