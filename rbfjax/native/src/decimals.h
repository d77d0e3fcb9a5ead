// Recognising a lattice whose coordinates were rounded to decimals, as geometry/decimals.py does.
#pragma once
#include <algorithm>
#include <cfloat>
#include <cmath>
#include <vector>

#include "lanes.h"

constexpr int MOST_DIGITS = 15;
constexpr double COARSEST_UNIT = 0.01, NO_CHANCE = 1e-10, MIRROR_UNITS = 2.5;

// The nodes as seen from the one nearest to the origin, in which a lattice is symmetric.
class Mirrors {
 public:
  explicit Mirrors(int size) : y_(size) {}

  // The distance from that node to its nearest neighbour.
  V spacing;

  void center(const std::vector<Point>& x) {
    Point central = x[0];
    V least = splat(INFINITY);
    for (const Point& node : x) {
      const Mask nearer = dot(node, node) < least;
      least = min(least, dot(node, node));
      for (int d = 0; d < 3; ++d) central[d] = where(nearer, node[d], central[d]);
    }
    least = splat(INFINITY);
    for (size_t i = 0; i < x.size(); ++i) {
      for (int d = 0; d < 3; ++d) y_[i][d] = x[i][d] - central[d];
      const V square = dot(y_[i], y_[i]);
      least = min(least, where(square > 0, square, least));
    }
    spacing = sqrt(least);
  }

  // Whether enough nodes have a mirror image, if they are rounded to this unit or a finer one.
  Mask suffice(V unit, int dim) const {
    V pairs = {}, closest = splat(INFINITY);
    for (size_t i = 1; i < y_.size(); ++i) {
      V least = splat(INFINITY);
      for (size_t j = 0; j < i; ++j) {
        V gap = max(abs(y_[i][0] + y_[j][0]), abs(y_[i][1] + y_[j][1]));
        if (dim == 3) gap = max(gap, abs(y_[i][2] + y_[j][2]));
        least = min(least, gap);
      }
      pairs += where(least <= MIRROR_UNITS * unit, splat(1), V{});
      closest = min(closest, least);
    }
    const V sure = min(unit, std::pow(NO_CHANCE, 1.0 / dim) * spacing);
    return (pairs >= 2.0) | (closest <= MIRROR_UNITS * sure);
  }

 private:
  std::vector<Point> y_;
};

inline double exponent_of(double x) {
  return std::floor(std::log10(std::max(std::abs(x), 1e-280)));
}

// The least number of digits from `least` on that write x, if the first is in place 10^exponent.
inline double digits_of(double x, double exponent, double rounding, double least) {
  for (double digits = least; digits <= MOST_DIGITS; ++digits) {
    const double scale = std::pow(10.0, digits - 1 - exponent), y = x * scale;
    if (std::abs(y - std::nearbyint(y)) <= DBL_EPSILON * std::abs(y) + scale * rounding)
      return digits;
  }
  return INFINITY;
}

// The last place written on any axis, as by %f or %g, or 0. coordinate(i, d) is as it was given.
template <class F> double decimal_unit(F coordinate, int size, int dim, const double* rounding) {
  double largest = 0, fixed = 1, significant = 1;
  for (int i = 0; i < size * dim; ++i)
    largest = std::max(largest, std::abs(coordinate(i / dim, i % dim)));
  const double exponent = exponent_of(largest);
  for (int i = 0; i < size * dim && std::min(fixed, significant) < INFINITY; ++i) {
    const double x = coordinate(i / dim, i % dim);
    fixed = digits_of(x, exponent, rounding[i % dim], fixed);
    significant = digits_of(x, exponent_of(x), rounding[i % dim], significant);
  }
  return std::pow(10.0, exponent + 1 - std::min(fixed, significant));
}
