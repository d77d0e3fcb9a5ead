// Products and triangular solves, for one small matrix on each lane.
#pragma once
#include <algorithm>
#include <vector>

#include "lanes.h"

struct View {
  V* data;
  long down, across;
  V& operator()(long i, long j) const { return data[i * down + j * across]; }
  V* row(long i) const { return data + i * down; }
  View from(long i, long j) const { return {&(*this)(i, j), down, across}; }
  View transposed() const { return {data, across, down}; }
};

// Its rows have an odd length, so that a column does not crowd into a few sets of the cache. A
// border of spare entries keeps the corner of an empty block inside it.
struct Matrix : View {
  std::vector<V> entries;
  Matrix(long rows, long columns)
      : View{nullptr, (columns + 1) | 1, 1}, entries((rows + 2) * down + 1) {
    data = &entries[down + 1];
  }
  Matrix(const Matrix&) = delete;
};

// Factors are made in panels of so many columns, and applied in strips of so many rows.
constexpr int PANEL = 4, STRIP = 6;

inline void add_times(V* sums, V factor, const V* row, int count) {
  for (int j = 0; j < count; ++j) sums[j] += factor * row[j];
}

// c −= a b on tiles that stay in the registers. `across` is 1 for c.
template <int ROWS, int COLUMNS> void subtract_tiles(View c, View a, View b, int rows, int inner) {
  for (; rows >= ROWS; rows -= ROWS, c = c.from(ROWS, 0), a = a.from(ROWS, 0)) {
    V sums[ROWS][COLUMNS];
    for (int i = 0; i < ROWS; ++i)
      for (int j = 0; j < COLUMNS; ++j) sums[i][j] = c.row(i)[j];
    const V *left = a.data, *right = b.data;
    for (int k = 0; k < inner; ++k, left += a.across, right += b.down)
      for (int j = 0; j < COLUMNS; ++j)
        for (int i = 0; i < ROWS; ++i) sums[i][j] -= left[i * a.down] * right[j * b.across];
    for (int i = 0; i < ROWS; ++i)
      for (int j = 0; j < COLUMNS; ++j) c.row(i)[j] = sums[i][j];
  }
  if constexpr (ROWS > 1)
    if (rows) subtract_tiles<ROWS - 1, COLUMNS>(c, a, b, rows, inner);
}

// c −= a b, where c has so many rows and columns.
inline void subtract(View c, View a, View b, int rows, int columns, int inner) {
  constexpr int ROWS = LANES == 8 ? STRIP : STRIP / 2;  // Only AVX-512 has 32 registers.
  if (inner == 0) return;
  int j = 0;
  for (; j + PANEL <= columns; j += PANEL)
    subtract_tiles<ROWS, PANEL>(c.from(0, j), a, b.from(0, j), rows, inner);
  for (; j < columns; ++j) subtract_tiles<STRIP, 1>(c.from(0, j), a, b.from(0, j), rows, inner);
}

// Copies the entries left of the diagonal in row i to their mirror images, from column `first` on.
inline void mirror(View a, int i, int first) {
  for (int j = first; j < i; ++j) a(j, i) = a(i, j);
}

// c −= a b for a symmetric a, which holds its lower triangle and whole diagonal blocks of a strip.
inline void subtract_symmetric(View c, View a, View b, int size, int columns) {
  for (int i = 0; i < size; i += STRIP) {
    const int end = std::min(i + STRIP, size);
    subtract(c.from(i, 0), a.from(i, 0), b, end - i, columns, end);
    subtract(c.from(i, 0), a.transposed().from(i, end), b.from(end, 0), end - i, columns,
             size - end);
  }
}

// Rows `begin` to `end` of L⁻¹ x, from those above. The diagonal is 1, or holds the reciprocals.
template <bool UNIT> void substitute_strip(View l, View x, int begin, int end, int columns) {
  subtract(x.from(begin, 0), l.from(begin, 0), x, end - begin, columns, begin);
  l = l.from(begin, begin), x = x.from(begin, 0);
  for (int c = 0; c < columns; ++c) {
    V found[STRIP];
#pragma GCC unroll 8
    for (int i = 0; i < STRIP; ++i) {
      if (i == end - begin) break;
      found[i] = x.row(i)[c];
      for (int k = 0; k < i; ++k) found[i] -= l(i, k) * found[k];
      if (!UNIT) found[i] *= l(i, i);
      x.row(i)[c] = found[i];
    }
  }
}

template <bool UNIT> void solve_lower(View l, View x, int size, int columns) {
  for (int i = 0; i < size; i += STRIP)
    substitute_strip<UNIT>(l, x, i, std::min(i + STRIP, size), columns);
}

// An upper triangle is a lower one, read from its last corner.
inline void solve_upper(View u, View x, int size, int columns) {
  solve_lower<false>({&u(size - 1, size - 1), -u.down, -u.across}, {x.row(size - 1), -x.down, 1},
                     size, columns);
}
