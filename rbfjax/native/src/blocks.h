// Dense work that NumPy does slowly. linalg/blocks.py has the definitions.
#pragma once
#include "call.h"
#include "factors.h"

// target[rows[i], columns[j]] += block[i, j], for the places that lie within the target.
inline void add_block(Arguments in) {
  const auto target = in.take<double>({ANY, ANY}), block = in.take<double>({ANY, ANY});
  const auto rows = in.take<int32_t>({block.shape[0]});
  const auto columns = in.take<int32_t>({block.shape[1]});
  const int64_t height = target.shape[0], width = target.shape[1];
  for (int64_t i = 0; i < rows.size; ++i) {
    if (rows[i] < 0 || rows[i] >= height) continue;
    double* to = target.data + rows[i] * width;
    const double* from = block.data + i * columns.size;
    for (int64_t j = 0; j < columns.size; ++j)
      if (columns[j] >= 0 && columns[j] < width) to[columns[j]] += from[j];
  }
}

// Overwrites each of the right-hand sides x with its solution, by an LU on each lane.
inline void solve_each(Arguments in) {
  const auto matrices = in.take<double>({ANY, ANY, ANY});
  const int64_t count = matrices.shape[0], n = matrices.shape[1];
  const auto x = in.take<double>({count, n, ANY});
  const int64_t width = x.shape[2];
  require(matrices.shape[2] == n && n >= 1 && std::max(n, width) < 1 << 15, "a wrong shape");
  Factors factors(n);
  Matrix solutions(n, width);
  for (int64_t first = 0; first < count; first += LANES) {
    const double* matrix[LANES];
    double* own[LANES];
    EACH_LANE(l) {
      const int64_t k = std::min(first + l, count - 1);
      matrix[l] = matrices.data + k * n * n, own[l] = x.data + k * n * width;
    }
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < n; ++j)
        EACH_LANE(l) factors.a.row(i)[j][l] = matrix[l][i * n + j];
      for (int j = 0; j < width; ++j)
        EACH_LANE(l) solutions.row(i)[j][l] = own[l][i * width + j];
    }
    factors.lu_of_block(n, n);
    factors.solve(solutions, width);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < width; ++j)
        EACH_LANE(l) own[l][i * width + j] = solutions.row(i)[j][l];
  }
}
