site_name: rbfjax
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - stencils.md
  - choosing.md
  - shape-parameter.md
  - kernels.md
  - interpolation.md
  - meshes.md
  - boundary-value-problems.md
  - systems.md
  - nonlinear.md
  - evolve.md
  - adaptivity.md
  - benchmarks.md
  - schemes.md
  - surfaces.md
  - time-stepping.md
  - transforms.md
  - accuracy.md
  - performance.md
  - method.md
  - coming-from.md
  - contributing.md
  - api.md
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
