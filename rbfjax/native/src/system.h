// The saddle-point system of docs/method.md, in the form that all kernels share:
//
//     [ T + V S Vᵀ   V F ] [w]   [ t + V S v ]
//     [   Fᵀ Vᵀ      −Λ  ] [z] = [   Fᵀ v    ].
//
// V holds polynomial terms at the nodes, and v and t are an operator on them and on T. S, F and Λ
// are sparse, with a number times a power of s in each entry. The matrix holds the sums, but a
// residual keeps the factors apart, so that refinement regains the digits that the sums lose.
//
// For the Gaussian, a term with F = 1 adds 1 / Λ to the kernel. Writing that as
// 1 / (1 + Λ) + 1 / (Λ (1 + Λ)), with the first part in S, makes both diagonal blocks definite.
// Then the factorisation needs no pivoting, but squares the condition of V F.
#pragma once
#include <type_traits>

#include "dense.h"
#include "kernels.h"
#include "stencils.h"

// Right-hand sides in columns. `b` adds to the second block, which only a slope needs.
struct Data {
  Matrix t, v, b;
  Data(int n, const Recipe& recipe, int width)
      : t(n, width), v(recipe.terms, width), b(recipe.columns, width) {}
};

// What depends on s: T, and the entries of S, F and Λ. Or the slopes of those.
struct Blocks {
  Matrix tail;
  std::vector<V> entries;
  Blocks(int n, const Recipe& recipe) : tail(n, n), entries(recipe.entries.size()) {}
};

template <class X> class System {
 public:
  static constexpr bool WITH_SLOPE = std::is_same_v<X, Dual>;
  const int n, size;
  Matrix terms;  // Vᵀ
  Blocks blocks, slopes;
  // The weights are units × w.
  std::vector<X> units;

  System(const Batch& batch, const Recipe& recipe, int width)
      : n(batch.size),
        size(n + recipe.columns),
        terms(recipe.terms, n),
        blocks(n, recipe),
        slopes(n * WITH_SLOPE, recipe),
        units(n, splat(1)),
        batch_(batch),
        recipe_(recipe),
        kernel_(recipe),
        is_gaussian_(recipe.family == Family::GAUSSIAN_TAIL),
        u_(n + GROUP),
        coordinates_(4, n),
        by_degree_(recipe.last_degree + 1),
        jets_(recipe.terms),
        missed_(recipe.terms, width),
        factors_(recipe.terms, std::max(n, width)) {
    for (auto& each : values_) each.resize(n + GROUP);
  }

  // Fills the blocks, and the lower triangle of `matrix`.
  void build(const Stencils& stencils, X s, const Pieces& pieces, View matrix) {
    s_ = s;
    kernel_.prepare(s, pieces, stencils.furthest);
    build_terms(stencils.x);
    build_entries(pieces);
    X* const out[] = {values_[0].data()};
    for (int i = 0; i < n; ++i) {
      arguments(stencils.x[i], i + 1);
      kernel_.evaluate(u_.data(), i + 1, 1, out);
      V *whole = matrix.row(i), *tail = blocks.tail.row(i);
      for (int j = 0; j <= i; ++j) {
        whole[j] = tail[j] = value_of(out[0][j]);
        if (WITH_SLOPE) slopes.tail.row(i)[j] = slope_of(out[0][j]);
      }
      mirror(blocks.tail, i, i - i % STRIP);
      if (WITH_SLOPE) mirror(slopes.tail, i, i - i % STRIP);
      if (!is_gaussian_) continue;
      kernel_.add_explicit(u_.data(), i + 1, by_degree_, whole);
      units[i] = exp(s * u_[i]);
    }
    add_sparse_blocks(matrix);
  }

  // Column c of the data and of their slopes, for the operator c + b·∇ + a:∇∇ at a point. The
  // operators of a point come in turn, and share the kernel's values.
  void sample(const Stencils& stencils, int op, int point, int c, Data& data, Data& slope) {
    const Point& y = stencils.points[point];
    const Operator L = operator_at(op, y, stencils.radius);
    X* const f[] = {values_[0].data(), values_[1].data(), values_[2].data()};
    if (op == 0) arguments(y, n), kernel_.evaluate(u_.data(), n, 3, f);
    for (int i = 0; i < n; ++i) {  // L f(u) = c f + (b·∇u + a:∇∇u) f′ + (∇u·a ∇u) f″
      const Point offset = y - stencils.x[i];
      const Point du =
          is_gaussian_ ? stencils.x[i] : Point{{2 * offset[0], 2 * offset[1], 2 * offset[2]}};
      const X first = L.along(du) + (is_gaussian_ ? V{} : 2 * L.trace());
      const X t = L.unit * (L.c * f[0][i] + first * f[1][i] + f[2][i] * dot(du, L.times(du)));
      data.t(i, c) = value_of(t);
      if (WITH_SLOPE) slope.t(i, c) = slope_of(t);
    }
    build_jets(y, L);
    for (int k = 0; k < recipe_.terms; ++k) {
      const X v = L.unit * (L.c * jets_[k].value + L.along(jets_[k].gradient) + jets_[k].second);
      data.v(k, c) = value_of(v);
      if (WITH_SLOPE) slope.v(k, c) = slope_of(v);
    }
  }

  // The residuals r of so many columns, where the unknowns x are 0 from the column `solved` on:
  //     d = v − Vᵀ w,    r₁ = t − T w − V (F z − S d),    r₂ = b + Fᵀ d + Λ z.
  void residual(const Blocks& own, View t, View v, View b, View x, int solved, int columns,
                View r) {
    for (int c = 0; c < columns; ++c) {
      for (int k = 0; k < recipe_.terms; ++k)
        missed_.row(k)[c] = v.row(k)[c], factors_.row(k)[c] = V{};
      for (int i = 0; i < n; ++i) r.row(i)[c] = t.row(i)[c];
      for (int i = n; i < size; ++i) r.row(i)[c] = b.row(i - n)[c];
    }
    subtract(missed_, terms, x, recipe_.terms, solved, n);
    const View z = x.from(n, 0), second = r.from(n, 0);
    for (size_t e = 0; e < own.entries.size(); ++e) {
      const auto [block, row, column, _] = recipe_.entries[e];
      const V entry = own.entries[e];
      if (block == Recipe::FOLD) {
        add_times(factors_.row(row), -entry, missed_.row(column), columns);
      } else if (block == Recipe::LIFT) {
        add_times(factors_.row(row), entry, z.row(column), solved);
        add_times(second.row(column), entry, missed_.row(row), columns);
      } else {
        add_times(second.row(row), entry, z.row(column), solved);
      }
    }
    subtract_symmetric(r, own.tail, x, n, solved);
    subtract(r, terms.transposed(), factors_, n, columns, recipe_.terms);
  }

 private:
  // It acts in the frame, and its result is multiplied by `unit`.
  struct Operator {
    X c, b[3];
    Point a[3];
    X unit;
    X along(const Point& p) const { return b[0] * p[0] + b[1] * p[1] + b[2] * p[2]; }
    Point times(const Point& p) const { return {{dot(a[0], p), dot(a[1], p), dot(a[2], p)}}; }
    V trace() const { return a[0][0] + a[1][1] + a[2][2]; }
  };
  // A polynomial at a point, with a:∇∇ of it.
  struct Jet {
    V value = {};
    Point gradient;
    V second = {};
  };

  const Batch& batch_;
  const Recipe& recipe_;
  Kernel<X> kernel_;
  const bool is_gaussian_;
  X s_;
  std::vector<V> u_;
  Matrix coordinates_;        // Of the nodes. The fourth is |x|².
  std::vector<V> by_degree_;  // The Gaussian's S
  std::vector<X> values_[3];
  std::vector<Jet> jets_;
  Matrix missed_, factors_;

  void arguments(Point y, int count) {
    const V *a = coordinates_.row(0), *b = coordinates_.row(1), *c = coordinates_.row(2);
    for (int j = 0; j < count; ++j) {
      const Point x{{a[j], b[j], c[j]}};
      u_[j] = is_gaussian_ ? dot(y, x) : dot(y - x, y - x);
    }
  }

  void build_entries(const Pieces& pieces) {
    X raised = splat(1);
    int degree = 0, raised_to = 0;
    for (size_t e = 0; e < recipe_.entries.size(); ++e) {
      const auto [block, row, column, exponent] = recipe_.entries[e];
      if (exponent != raised_to) raised = power(s_, raised_to = exponent);
      X entry = raised * pieces.pick(&recipe_.numbers[e * recipe_.pieces.size()]);
      if (is_gaussian_ && block != Recipe::LIFT && row < recipe_.columns) {
        const X sum = entry + splat(1);
        if (recipe_.pivots)
          entry = block == Recipe::FOLD ? X{} : entry;
        else
          entry = block == Recipe::FOLD ? inverse(sum) : entry * sum;
      }
      blocks.entries[e] = value_of(entry), slopes.entries[e] = slope_of(entry);
      if (!is_gaussian_ || block != Recipe::FOLD) continue;
      // The diagonal of S has another power of s in each degree.
      degree += e > 0 && exponent != recipe_.entries[e - 1].power;
      by_degree_[std::min(degree, recipe_.last_degree)] = value_of(entry);
    }
  }

  // Term 0 is 1. Each step adds an earlier term times a coordinate.
  void build_terms(const std::vector<Point>& x) {
    for (int i = 0; i < n; ++i) {
      for (int d = 0; d < 3; ++d) coordinates_(d, i) = x[i][d];
      coordinates_(3, i) = dot(x[i], x[i]), terms(0, i) = splat(1);
    }
    for (size_t k = 0; k < recipe_.steps.size(); ++k) {
      const auto [term, parent, d] = recipe_.steps[k];
      const bool adds = k > 0 && recipe_.steps[k - 1].term == term;
      const V factor = splat(recipe_.factors[k]), *from = terms.row(parent),
              *by = coordinates_.row(d);
      V* to = terms.row(term);
      for (int i = 0, end = n; i < end; ++i)
        to[i] = factor * by[i] * from[i] + (adds ? to[i] : V{});
    }
  }

  // The same by the product rule, a:∇∇(f g) = f a:∇∇g + g a:∇∇f + 2 ∇f·a ∇g.
  void build_jets(const Point& y, const Operator& L) {
    Jet coordinates[4];
    coordinates[3].value = dot(y, y), coordinates[3].second = 2 * L.trace();
    for (int d = 0; d < 3; ++d) coordinates[3].gradient[d] = 2 * y[d];
    for (int d = 0; d < 3; ++d) coordinates[d].value = y[d], coordinates[d].gradient[d] = splat(1);
    const Point turned[] = {L.a[0], L.a[1], L.a[2], L.times(coordinates[3].gradient)};
    for (int k = 0; k < recipe_.terms; ++k) jets_[k] = Jet{}, jets_[k].value = splat(k == 0);
    for (size_t k = 0; k < recipe_.steps.size(); ++k) {
      const auto [term, parent, d] = recipe_.steps[k];
      const Jet f = jets_[parent], &g = coordinates[d];
      const double factor = recipe_.factors[k];
      Jet& sum = jets_[term];
      sum.value += factor * f.value * g.value;
      for (int e = 0; e < 3; ++e)
        sum.gradient[e] += factor * (f.value * g.gradient[e] + g.value * f.gradient[e]);
      sum.second +=
          factor * (f.value * g.second + g.value * f.second + 2 * dot(f.gradient, turned[d]));
    }
  }

  // From the table [[c, 0], [b, a]] of a `SecondOrder`. For the Gaussian it is the operator
  // f ↦ L (exp(−s|x|²) f) at y, which has b − 4s a y, and c − 2s (b·y + tr a) + 4s² y·a y.
  Operator operator_at(int op, const Point& y, V radius) const {
    const int width = 1 + batch_.dim;
    const double* table = &batch_.operators[int64_t(op) * width * width];
    const V scale = 1 / radius;
    Operator L{splat(table[0]), {}, {}, splat(1)};
    for (int i = 1; i < width; ++i) {
      L.b[i - 1] = table[i * width] * scale;
      for (int j = 1; j < width; ++j)
        L.a[i - 1][j - 1] = (table[i * width + j] + table[j * width + i]) / 2 * scale * scale;
    }
    if (!is_gaussian_) return L;
    const Point ay = L.times(y);
    L.unit = exp(s_ * -dot(y, y));
    L.c = L.c - s_ * (L.along(y) + L.trace()) * 2.0 + s_ * s_ * (4 * dot(y, ay));
    for (int d = 0; d < 3; ++d) L.b[d] = L.b[d] - s_ * (4 * ay[d]);
    return L;
  }

  // To the lower triangle of T in the matrix, add all else.
  void add_sparse_blocks(View matrix) {
    for (int i = n; i < size; ++i) std::fill_n(&matrix(i, 0), i + 1, V{});
    if (!is_gaussian_) std::fill(factors_.entries.begin(), factors_.entries.end(), V{});
    int first = recipe_.terms;  // Of the rows of S that are not empty
    for (size_t e = 0; e < blocks.entries.size(); ++e) {
      const auto [block, row, column, _] = recipe_.entries[e];
      const V entry = blocks.entries[e];
      if (block == Recipe::SLACK) {
        matrix(n + row, n + column) = -entry;
      } else if (block == Recipe::LIFT) {
        add_times(matrix.row(n + column), entry, terms.row(row), n);
      } else if (!is_gaussian_) {
        first = std::min(first, row);
        add_times(factors_.row(row), -entry, terms.row(column), n);
      }
    }
    for (int j = 0; j < n && first < recipe_.terms; j += PANEL)
      subtract(matrix.from(j, j), terms.transposed().from(j, first), factors_.from(first, j), n - j,
               std::min(PANEL, n - j), recipe_.terms - first);
  }
};
