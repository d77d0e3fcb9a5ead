// Vectors with one stencil on each lane, and the same with a slope in ε.
#pragma once
#include <cmath>
#include <cstdint>

#ifndef LANES
#define LANES 2
#endif

typedef double V __attribute__((vector_size(8 * LANES)));
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));
using Mask = decltype(V{} < V{});

#define EACH_LANE(l) for (int l = 0; l < LANES; ++l)

inline V splat(double x) { return x - V{}; }
inline V where(Mask mask, V a, V b) { return V((Mask(a) & mask) | (Mask(b) & ~mask)); }
inline V abs(V x) { return V(Mask(x) & INT64_MAX); }
// These skip a NaN in b.
inline V max(V a, V b) { return b > a ? b : a; }
inline V min(V a, V b) { return b < a ? b : a; }

inline bool any(Mask mask) {
  int64_t found = 0;
  EACH_LANE(l) found |= mask[l];
  return found;
}

inline double largest(V x) {
  double found = x[0];
  EACH_LANE(l) found = x[l] > found ? x[l] : found;
  return found;
}

inline V sqrt(V x) {
  EACH_LANE(l) x[l] = std::sqrt(x[l]);
  return x;
}
// e^x = 2^k e^r with |r| ≤ ½ log 2, by Taylor's series. It is 0 below the normal range.
inline V exp(V x) {
  constexpr double ROUNDER = 0x1.8p52, LOG_2 = 0x1.62e42feep-1, LOG_2_REST = 0x1.a39ef35793c76p-33;
  const V shifted = min(x, splat(709)) * 1.4426950408889634 + ROUNDER, k = shifted - ROUNDER;
  const V r = x - k * LOG_2 - k * LOG_2_REST;
  V sum = splat(1);
  for (int j = 13; j > 0; --j) sum = 1 + r * (1.0 / j) * sum;
  return where(x < -708, V{}, sum * V((Bits(shifted) + 1023) << 52));
}
inline V log(V x) {
  EACH_LANE(l) x[l] = std::log(x[l]);
  return x;
}

struct Point {
  V axes[3] = {};  // Those beyond the dimension are 0.
  V& operator[](int d) { return axes[d]; }
  V operator[](int d) const { return axes[d]; }
};
inline V dot(const Point& a, const Point& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }
inline Point operator-(const Point& a, const Point& b) {
  return {{a[0] - b[0], a[1] - b[1], a[2] - b[2]}};
}

// Forward mode. Code that is a template in X runs on V for values, and on Dual for their slopes
// too.
struct Dual {
  V value{}, slope{};
  Dual() = default;
  Dual(V value, V slope = V{}) : value(value), slope(slope) {}
};
inline Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.slope + b.slope}; }
inline Dual operator+(Dual a, V b) { return {a.value + b, a.slope}; }
inline Dual operator-(Dual a, Dual b) { return {a.value - b.value, a.slope - b.slope}; }
inline Dual operator*(Dual a, V b) { return {a.value * b, a.slope * b}; }
inline Dual operator*(Dual a, double b) { return a * splat(b); }
inline Dual operator*(Dual a, Dual b) {
  return {a.value * b.value, a.slope * b.value + a.value * b.slope};
}
inline V inverse(V x) { return 1 / x; }
inline Dual inverse(Dual x) { return {1 / x.value, -x.slope / (x.value * x.value)}; }
inline Dual sqrt(Dual x) { return {sqrt(x.value), x.slope / (2 * sqrt(x.value))}; }
inline Dual exp(Dual x) { return Dual(splat(1), x.slope) * exp(x.value); }
inline Dual where(Mask mask, Dual a, Dual b) {
  return {where(mask, a.value, b.value), where(mask, a.slope, b.slope)};
}
inline V value_of(V x) { return x; }
inline V value_of(Dual x) { return x.value; }
inline V slope_of(V) { return V{}; }
inline V slope_of(Dual x) { return x.slope; }

template <class X> X power(X x, int exponent) {
  X found = splat(1);
  for (; exponent > 1; exponent /= 2, x = x * x)
    if (exponent % 2) found = found * x;
  return exponent ? found * x : found;
}
