// Products and the LU with row pivoting, for one small matrix on each lane.
#pragma once
#include <algorithm>
#include <vector>

#include "lanes.h"

struct View {
  V* data;
  long down, across;
  V& operator()(long i, long j) const { return data[i * down + j * across]; }
  View from(long i, long j) const { return {&(*this)(i, j), down, across}; }
  View transposed() const { return {data, across, down}; }
};

// Its rows have an odd length, so that a column does not crowd into a few sets of the cache. A
// spare row and column keep the corner of an empty block inside it.
struct Matrix : View {
  std::vector<V> entries;
  Matrix(long rows, long columns) : View{nullptr, (columns + 1) | 1, 1}, entries((rows + 1) * down) {
    data = entries.data();
  }
  Matrix(const Matrix&) = delete;
  Matrix(Matrix&&) = default;
};

// c −= a b on a tile that stays in the registers. `across` is 1 for b and c.
template <int ROWS, int COLUMNS> inline void subtract_tile(View c, View a, View b, int inner) {
  V sums[ROWS][COLUMNS];
  for (int i = 0; i < ROWS; ++i)
    for (int j = 0; j < COLUMNS; ++j) sums[i][j] = c.data[i * c.down + j];
  for (int k = 0; k < inner; ++k, a.data += a.across, b.data += b.down)
    for (int j = 0; j < COLUMNS; ++j)
      for (int i = 0; i < ROWS; ++i) sums[i][j] -= a.data[i * a.down] * b.data[j];
  for (int i = 0; i < ROWS; ++i)
    for (int j = 0; j < COLUMNS; ++j) c.data[i * c.down + j] = sums[i][j];
}

template <int ROWS, int COLUMNS> void subtract_strip(View c, View a, View b, int rows, int inner) {
  int i = 0;
  for (; i + ROWS <= rows; i += ROWS)
    subtract_tile<ROWS, COLUMNS>(c.from(i, 0), a.from(i, 0), b, inner);
  if constexpr (ROWS > 1)
    subtract_strip<(ROWS + 1) / 2, COLUMNS>(c.from(i, 0), a.from(i, 0), b, rows - i, inner);
}

// c −= a b, where c has so many rows and columns.
inline void subtract(View c, View a, View b, int rows, int columns, int inner) {
  int j = 0;
  for (; j + 4 <= columns; j += 4) subtract_strip<3, 4>(c.from(0, j), a, b.from(0, j), rows, inner);
  for (; j < columns; ++j) subtract_strip<6, 1>(c.from(0, j), a, b.from(0, j), rows, inner);
}

// P A = L U in place, by Crout's method in panels. The diagonal holds 1 / U_kk.
class LU {
 public:
  Matrix a;

  explicit LU(int size) : a(size, size), pivots_(size) {}

  void factorise(int rows, int columns) {
    rows_ = rows;
    for (int j = 0; j < columns; j += PANEL) {
      const int end = std::min(j + PANEL, columns);
      subtract(a.from(j, j), a.from(j, 0), a.from(0, j), rows - j, end - j, j);
      for (int k = j; k < end; ++k) {
        choose_pivot(k);
        exchange(a, k, columns);
        const V scale = a(k, k) = 1 / a(k, k);
        for (int i = k + 1; i < rows; ++i) {
          V* row = &a(i, 0);
          const V factor = row[k] *= scale;
          for (int c = k + 1; c < end; ++c) row[c] -= factor * a.data[k * a.down + c];
        }
      }
      forward(a.from(0, end), j, end, columns - end);
    }
  }

  // Overwrites the right-hand sides x with the solutions.
  void solve(View x, int columns) const {
    for (int k = 0; k < rows_; ++k) exchange(x, k, columns);
    for (int j = 0; j < rows_; j += PANEL) forward(x, j, std::min(j + PANEL, rows_), columns);
    for (int end = rows_; end > 0; end -= PANEL) {
      const int j = std::max(end - PANEL, 0);
      subtract(x.from(j, 0), a.from(j, end), x.from(end, 0), end - j, columns, rows_ - end);
      for (int i = end - 1; i >= j; --i)
        for (int c = 0; c < columns; ++c) {
          V rest = x(i, c);
          for (int k = end - 1; k > i; --k) rest -= a(i, k) * x(k, c);
          x(i, c) = rest * a(i, i);
        }
    }
  }

 private:
  static constexpr int PANEL = 4;
  std::vector<V> pivots_;
  int rows_ = 0;

  void choose_pivot(int k) {
    V best = abs(a(k, k)), row = splat(k), found = row;
    for (int i = k + 1; i < rows_; ++i) {
      const V size = abs(a(i, k));
      row += 1, found = size > best ? row : found, best = max(best, size);
    }
    pivots_[k] = found;
  }

  // Each lane exchanges row k with a row of its own.
  void exchange(View x, int k, int columns) const {
    V* own = &x(k, 0);
    EACH_LANE(l) {
      V* other = &x(long(pivots_[k][l]), 0);
      for (int c = 0; c < columns && other != own; ++c) {
        const double kept = own[c][l];
        own[c][l] = other[c][l], other[c][l] = kept;
      }
    }
  }

  // Rows j to end of L⁻¹ x, from those above.
  void forward(View x, int j, int end, int columns) const {
    subtract(x.from(j, 0), a.from(j, 0), x, end - j, columns, j);
    for (int i = j + 1; i < end; ++i)
      for (int k = j; k < i; ++k)
        for (int c = 0; c < columns; ++c) x.data[i * x.down + c] -= a(i, k) * x.data[k * x.down + c];
  }
};
