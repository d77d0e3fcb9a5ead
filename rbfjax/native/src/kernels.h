// The function T of each family, in the frame where the nodes fill the unit ball and s = (εR)².
// Its argument is u = x·y for the Gaussian's tail, and u = |x − y|² for all others.
#pragma once
#include <vector>

#include "recipe.h"

// So many sums run at once, to hide each other's latency. Arrays have room for a whole last group.
constexpr int GROUP = LANES == 8 ? 8 : 4;

template <class X> class Kernel {
 public:
  explicit Kernel(const Recipe& recipe) : recipe_(recipe) {}

  // `furthest` is the largest |x| of a node or a point.
  void prepare(X s, const Pieces& pieces, V furthest) {
    s_ = s;
    if (recipe_.family == Family::GAUSSIAN_TAIL)
      prepare_gaussian(largest(2 * value_of(s) * furthest));
    if (recipe_.family == Family::SPLIT_TAIL) prepare_split(pieces);
  }

  // T and its derivatives in u below the order `orders`, at `count` arguments.
  void evaluate(const V* u, int count, int orders, X* const* out) const {
    for (int order = 0; order < orders; ++order) {
      if (recipe_.family == Family::GAUSSIAN_TAIL)
        gaussian_tail(u, count, order, out[order]);
      else if (recipe_.family == Family::SPLIT_TAIL)
        chebyshev(u, count, order, out[order]);
      else
        for (int i = 0; i < count; ++i) out[order][i] = whole(u[i], order);
    }
    if (recipe_.family == Family::SPLIT_TAIL) split_tail(u, count, orders, out);
  }

  // T + V S Vᵀ for the Gaussian, whose terms of degree k have Σ m_α(x) m_α(y) = u^k.
  void add_explicit(const V* u, int count, const std::vector<V>& by_degree, V* out) const {
    for (int i = 0; i < count; i += GROUP) {
      V sums[GROUP] = {};
      for (auto c = by_degree.rbegin(); c != by_degree.rend(); ++c)
        for (int g = 0; g < GROUP; ++g) sums[g] = sums[g] * u[i + g] + *c;
      for (int g = 0; g < GROUP && i + g < count; ++g) out[i + g] += sums[g];
    }
  }

 private:
  const Recipe& recipe_;
  X s_, factor_, stretch_;
  Mask is_taylor_;
  bool has_large_z_;
  std::vector<X> tail_[3];
  std::vector<V> series_;

  // d_k / d_P = (2s)^(k − P) P! / k!, until the terms are below rounding next to the tail's first.
  void prepare_gaussian(double z) {
    for (auto& each : tail_) each.clear();
    has_large_z_ = z > longest_series(), z = std::min(z, longest_series());
    X ratio = splat(1);
    double share = 1;
    for (int k = recipe_.degree + 1; share > 1e-17 && k < Recipe::MOST; ++k) {
      ratio = ratio * s_ * (2.0 / k);
      if (k <= recipe_.last_degree) continue;
      tail_[0].push_back(ratio);
      tail_[1].push_back(ratio * double(k));
      tail_[2].push_back(ratio * double(k * (k - 1)));
      share *= z / k;
    }
  }

  // Beyond this |z| = |2su|, exp(z) less its first terms is shorter than the series, and does not
  // cancel. The nodes of a stencil with εR up to 3 stay below it.
  double longest_series() const { return std::max(recipe_.last_degree + 1.0, 18.0); }

  // T = (exp(z) − Σ_(k ≤ last) z^k / k!) / d_P, where |z| is large.
  void replace_by_difference(const V* u, int count, int order, X* out) const {
    X factor = power(s_ * 2.0, order);
    for (int k = 1; k <= recipe_.degree; ++k) factor = factor * inverse(s_ * (2.0 / k));
    for (int i = 0; i < count; ++i) {
      const X z = s_ * (2 * u[i]);
      X head = {};
      for (int k = recipe_.last_degree + 1 - order; k > 0; --k)
        head = head * z * (1.0 / k) + splat(1);
      out[i] = where(abs(value_of(z)) > longest_series(), (exp(z) - head) * factor, out[i]);
    }
  }

  // T = Σ_(k > last) (d_k / d_P) u^k.
  void gaussian_tail(const V* u, int count, int order, X* out) const {
    const int lowest = std::max(recipe_.last_degree + 1 - order, 0);
    for (int i = 0; i < count; i += GROUP) {
      X sums[GROUP] = {};
      V powers[GROUP];  // The sums take u^lowest by repeated squaring.
      for (int g = 0; g < GROUP; ++g) powers[g] = u[i + g];
      for (auto c = tail_[order].rbegin(); c != tail_[order].rend(); ++c)
        for (int g = 0; g < GROUP; ++g) sums[g] = sums[g] * powers[g] + *c;
      for (int bits = lowest; bits; bits /= 2) {
        if (bits % 2)
          for (int g = 0; g < GROUP; ++g) sums[g] = sums[g] * powers[g];
        for (int g = 0; g < GROUP; ++g) powers[g] *= powers[g];
      }
      for (int g = 0; g < GROUP; ++g) out[i + g] = sums[g];
    }
    if (has_large_z_) replace_by_difference(u, count, order, out);
  }

  void prepare_split(const Pieces& pieces) {
    EACH_LANE(l) is_taylor_[l] = -(pieces.index[l] == 0);
    factor_ =
        where(is_taylor_, s_, inverse(power(s_, std::max(recipe_.degree - 2, 0)))) * pieces.scale;
    stretch_ = s_ * (2 / pieces.end);
    series_.resize(3 * recipe_.series.shape[1]);
    for (size_t k = 0; k < series_.size(); ++k)
      series_[k] = pieces.pick(&recipe_.series[k * recipe_.pieces.size()]);
  }

  // A derivative of g at q = s u, by Clenshaw's recurrence.
  void chebyshev(const V* u, int count, int order, X* out) const {
    const int length = series_.size() / 3;
    const V* c = &series_[order * length];
    for (int i = 0; i < count; i += GROUP) {
      X twice[GROUP], later[GROUP] = {}, latest[GROUP] = {};
      for (int g = 0; g < GROUP; ++g) twice[g] = stretch_ * (2 * u[i + g]) + splat(-2);
      for (int k = length - 1; k > 0; --k)
        for (int g = 0; g < GROUP; ++g) {
          const X next = twice[g] * later[g] + (X(c[k]) - latest[g]);
          latest[g] = later[g], later[g] = next;
        }
      for (int g = 0; g < GROUP; ++g) out[i + g] = twice[g] * later[g] * 0.5 - latest[g] + c[0];
    }
  }

  // T = s^(v − P) u^v g(s u), from g and its derivatives. v is P + 1 for Taylor's piece, and
  // else 2.
  void split_tail(const V* u, int count, int orders, X* const* out) const {
    const V v = where(is_taylor_, splat(recipe_.degree + 1), splat(2));
    for (int i = 0; i < count; ++i) {
      const V lower = where(is_taylor_, power(u[i], std::max(recipe_.degree - 1, 0)), splat(1));
      const X base = factor_ * lower, q = s_ * u[i], g = out[0][i];
      out[0][i] = base * g * (u[i] * u[i]);
      if (orders == 1) continue;
      const X first = q * out[1][i], second = q * q * out[2][i];
      out[1][i] = base * (g * v + first) * u[i];
      out[2][i] = base * (g * (v * (v - 1)) + first * (2 * v) + second);
    }
  }

  // The kernel itself. `degree` is twice a quadric's exponent, or the power of a polyharmonic
  // kernel.
  X whole(V u, int order) const {
    const int k = recipe_.degree;
    if (recipe_.family == Family::GAUSSIAN) return power(s_ * -1.0, order) * exp(s_ * -u);
    // The derivative of x^(k/2) has this factor, and that of x^(k/2) log x this further term.
    const double half = k / 2.0, falling[] = {1, half, half * (half - 1)}, rest[] = {0, 1, k - 1.0};
    if (recipe_.family == Family::QUADRIC) {
      const X base = s_ * u + splat(1), root = sqrt(base);
      const X value = k > 0 ? power(root, k) : inverse(power(root, -k));
      return order ? value * power(s_ * inverse(base), order) * falling[order] : value;
    }
    const int exponent = k - 2 * order;
    const V r = sqrt(u), raised = exponent < 0 ? 1 / power(r, -exponent) : power(r, exponent);
    const V factor = k % 2 ? splat(falling[order]) : falling[order] * log(u) + rest[order];
    // At its own node, all that an operator of a lower order than k takes of it is 0.
    return where(u > 0, raised * factor, V{});
  }
};
