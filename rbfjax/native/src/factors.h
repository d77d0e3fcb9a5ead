// Two factorisations of a symmetric matrix, given by its lower triangle. Both work in place and in
// panels, and leave the reciprocals of the pivots on the diagonal.
#pragma once
#include "dense.h"

class Factors {
 public:
  Matrix a;

  explicit Factors(int size) : a(size, size), size_(size), pivots_(size) {}

  // A = L J Lᵀ, where the diagonal J is 1 in its first `positive` entries and −1 after. If both
  // diagonal blocks are definite, this needs no pivoting (Vanderbei 1995). Otherwise it gives NaN.
  void cholesky(int positive) {
    positive_ = positive;
    for (int j = 0, end; j < size_; j = end) {
      end = std::min(j + PANEL, j < positive ? positive : size_);
      const View panel = a.from(j, j), left = a.from(j, 0);
      const int rows = size_ - j, width = end - j;
      for (int i = 1; i < width; ++i) mirror(panel, i, 0);
      subtract(panel, left, left.transposed(), rows, width, std::min(j, positive));
      if (j >= positive) {
        const View later = a.from(j, positive);
        negate(panel, rows, width);
        subtract(panel, later, later.transposed(), rows, width, j - positive);
      }
      for (int i = 0; i < width; ++i) {
        V* row = panel.row(i);
        divide_row(row, panel, i);
        for (int k = 0; k < i; ++k) row[i] -= row[k] * row[k];
        row[i] = 1 / sqrt(row[i]);
      }
      for (int i = width; i < rows; ++i) divide_row(panel.row(i), panel, width);
    }
  }

  // P A = L U with row pivoting.
  void lu() {
    for (int i = 0; i < size_; ++i) mirror(a, i, 0);
    lu_of_block(size_, size_);
  }

  // The same for any first block that is not wide, by Crout's method.
  void lu_of_block(int rows, int columns) {
    positive_ = 0;
    for (int j = 0; j < columns; j += PANEL) {
      const int end = std::min(j + PANEL, columns);
      subtract(a.from(j, j), a.from(j, 0), a.from(0, j), rows - j, end - j, j);
      for (int k = j; k < end; ++k) {
        choose_pivot(k, rows);
        exchange(a, k, columns);
        V* top = a.row(k);
        const V scale = top[k] = 1 / top[k];
        for (int i = k + 1; i < rows; ++i) {
          V* row = a.row(i);
          const V factor = row[k] *= scale;
          for (int c = k + 1; c < end; ++c) row[c] -= factor * top[c];
        }
      }
      substitute_strip<true>(a, a.from(0, end), j, end, columns - end);
    }
  }

  // Overwrites the right-hand sides x with the solutions.
  void solve(View x, int columns) const {
    if (positive_) {
      solve_lower<false>(a, x, size_, columns);
      negate(x.from(positive_, 0), size_ - positive_, columns);
      solve_upper(a.transposed(), x, size_, columns);
    } else {
      for (int k = 0; k < size_; ++k) exchange(x, k, columns);
      solve_lower<true>(a, x, size_, columns);
      solve_upper(a, x, size_, columns);
    }
  }

 private:
  const int size_;
  std::vector<V> pivots_;
  int positive_ = 0;  // 0 after an LU

  static void negate(View x, int rows, int columns) {
    for (int c = 0; c < columns; ++c)
      for (int i = 0; i < rows; ++i) x.row(i)[c] = -x.row(i)[c];
  }

  // row ← row L⁻ᵀ, in its first entries.
  static void divide_row(V* row, View l, int width) {
    V found[PANEL];
#pragma GCC unroll 8
    for (int c = 0; c < PANEL; ++c) {
      if (c == width) break;
      found[c] = row[c];
      for (int k = 0; k < c; ++k) found[c] -= found[k] * l.row(c)[k];
      row[c] = found[c] *= l.row(c)[c];
    }
  }

  void choose_pivot(int k, int rows) {
    V best = abs(a(k, k)), row = splat(k), found = row;
    for (int i = k + 1; i < rows; ++i) {
      const V size = abs(a.row(i)[k]);
      row += 1, found = size > best ? row : found, best = max(best, size);
    }
    pivots_[k] = found;
  }

  // Each lane exchanges row k with a row of its own.
  void exchange(View x, int k, int columns) const {
    V* own = x.row(k);
    EACH_LANE(l) {
      V* other = x.row(long(pivots_[k][l]));
      for (int c = 0; c < columns && other != own; ++c) {
        const double kept = own[c][l];
        own[c][l] = other[c][l], other[c][l] = kept;
      }
    }
  }
};
