// Stencil weights with their error estimate, and perhaps their slope in ε.
#pragma once
#include <memory>

#include "factors.h"
#include "system.h"

// The best so far for each row. A row is tried if its error is above the tolerance, and replaced
// only by a result that is better and can be trusted.
struct Outcome {
  Array<double> weights, slope, error;
  Array<int32_t> choice;

  Outcome(Arguments& in, const Batch& batch) {
    weights = in.take<double>({batch.count, batch.operator_count, batch.point_count, batch.size});
    slope = in.take<double>({ANY, batch.operator_count, batch.point_count, batch.size});
    require(slope.size == 0 || slope.size == weights.size, "the slope has the wrong shape");
    choice = in.take<int32_t>({batch.count});
    error = in.take<double>({batch.count});
  }
};

template <class X> class Solver {
 public:
  Solver(const Batch& batch, const Recipe& recipe, const Outcome& outcome)
      : batch_(batch),
        recipe_(recipe),
        outcome_(outcome),
        n_(batch.size),
        count_(batch.operator_count * batch.point_count),
        width_(std::min(count_, BLOCK) + PROBES),
        stencils_(batch),
        system_(batch, recipe, width_),
        factors_(system_.size),
        data_(n_, recipe, width_),
        moved_(n_, recipe, width_),
        x_(system_.size, width_),
        slope_(system_.size, width_),
        r_(system_.size, width_),
        forcing_(system_.size, width_),
        sizes_(system_.size),
        products_(n_),
        draws_(PROBES * (system_.size + recipe.terms)),
        weights_(int64_t(count_) * n_) {
    uint64_t state = 1;
    for (double& draw : draws_) {  // Fixed numbers in ±[¼, 1] that look random
      state = state * 6364136223846793005u + 1442695040888963407u;
      draw = (state >> 63 ? 1 : -1) * (0.25 + 0.75 * (state >> 40 & 0xffff) / 0xffff);
    }
  }

  void solve(const int64_t* begin, const int64_t* end) {
    for (; begin < end; begin += std::min<int64_t>(LANES, end - begin)) {
      int64_t rows[LANES];
      EACH_LANE(l) rows[l] = begin[l < end - begin ? l : 0];
      solve_tile(rows);
    }
  }

 private:
  // Right-hand sides go in blocks. Two probes measure the error, and a third the LU's own.
  static constexpr int BLOCK = 12, PROBES = 3, MOST_STEPS = 6;
  // A step of refinement is taken to leave this many times what the third probe suggests.
  static constexpr double CAUTION = 30, SLOWEST = 0.3;
  // As in rbfqr/scales.py, rbfqr/problem.py and geometry/unisolvence.py
  static constexpr double LATTICE_SUSPICION = 1e-3, HIDDEN_ROUNDING = 2e-14, MARGIN = 30,
                          THINNEST = 1e-7;

  const Batch& batch_;
  const Recipe& recipe_;
  const Outcome& outcome_;
  const int n_, count_, width_;
  Stencils stencils_;
  System<X> system_;
  Factors factors_;
  Data data_, moved_;
  Matrix x_, slope_, r_, forcing_;
  std::vector<V> sizes_, products_;
  std::vector<double> draws_;
  std::vector<X> weights_;
  V matrix_size_, error_, contraction_;

  void solve_tile(const int64_t* rows) {
    stencils_.gather(batch_, rows);
    const V radius = stencils_.radius, eps_radius = stencils_.eps * radius,
            furthest = stencils_.furthest;
    Mask usable = (eps_radius >= recipe_.least_eps_radius) &
                  (eps_radius < recipe_.most_eps_radius) & (furthest <= recipe_.furthest);
    if (!any(usable)) return;
    if (recipe_.family == Family::GAUSSIAN_TAIL && batch_.dim > 1)
      stencils_.include_decimals(batch_, rows);
    X s = where(usable, eps_radius * eps_radius, V{});
    if constexpr (System<X>::WITH_SLOPE) s.slope = 2 * eps_radius * radius;
    stencils_.furthest = where(usable, furthest, splat(1));
    const Pieces pieces(recipe_, value_of(s));
    usable &= value_of(s) * (1 + furthest) * (1 + furthest) <= pieces.end;

    system_.build(stencils_, s, pieces, factors_.a);
    matrix_size_ = error_ = contraction_ = V{};
    for (int i = 0; i < n_; ++i)
      matrix_size_ = max(max(matrix_size_, abs(factors_.a(i, i))), abs(factors_.a(i, 0)));
    recipe_.pivots ? factors_.lu() : factors_.cholesky(n_);
    for (int first = 0; first < count_ && any(usable); first += BLOCK)
      usable &= solve_block(first, std::min(BLOCK, count_ - first), usable);
    usable &= error_ <= recipe_.accepted;

    // On a lattice the driver has better paths, and knows whether added polynomials can be carried.
    // One that vanishes on all nodes leaves a tiny pivot, which the weights need not show.
    V suspect = error_;
    if (recipe_.family != Family::GAUSSIAN_TAIL) {
      suspect = max(suspect, contraction_);
      for (int k = 0; k < system_.size; ++k)
        suspect = max(suspect, DBL_EPSILON * abs(factors_.a(k, k)));
    }
    const Mask doubtful =
        (error_ > recipe_.tolerance) | (suspect * stencils_.coarseness > LATTICE_SUSPICION);
    if (any(usable & doubtful)) usable &= ~doubtful | in_general_position();
    store(rows, usable);
  }

  // Returns where the refinement has converged, to finite numbers.
  Mask solve_block(int first, int columns, Mask usable) {
    const int ops = batch_.operator_count;
    for (int c = 0; c < columns; ++c)
      system_.sample(stencils_, (first + c) % ops, (first + c) / ops, c, data_, moved_);
    for (int k = 0; k < recipe_.columns; ++k) std::fill_n(&data_.b(k, 0), columns, V{});
    system_.residual(system_.blocks, data_.t, data_.v, data_.b, x_, 0, columns, x_);
    factors_.solve(x_, columns);
    V scales[BLOCK], noise = {}, rate = {}, left = splat(INFINITY), previous = left;
    for (int c = 0; c < columns; ++c) scales[c] = 1 / max(splat(1e-300), largest_weight(x_, c));
    add_probes(columns, scales);
    for (int step = 0; step < MOST_STEPS; ++step) {
      refine(data_.t, data_.v, data_.b, x_, columns, step ? 0 : PROBES);
      V change = {};
      for (int c = 0; c < columns; ++c) change = max(change, largest_weight(r_, c) * scales[c]);
      if (step == 0) {
        noise = max(largest_weight(r_, columns), largest_weight(r_, columns + 1));
        contraction_ = max(contraction_, largest_weight(r_, columns + 2));
        rate = CAUTION * max(contraction_, change);
      }
      left = change * min(splat(1), max(rate, change / previous)), previous = change;
      usable &= rate < SLOWEST;
      if (!any(usable & (left > noise) & (left > 0.01 * recipe_.tolerance))) break;
    }
    error_ = max(error_, max(noise, left));
    if (System<X>::WITH_SLOPE) solve_slope(columns, largest(where(usable, rate, V{})));

    V total = {};
    for (int c = 0; c < columns; ++c) {
      X* out = &weights_[int64_t((first + c) % ops * batch_.point_count + (first + c) / ops) * n_];
      for (int i = 0; i < n_; ++i) {
        X w = x_(i, c);
        if constexpr (System<X>::WITH_SLOPE) w.slope = slope_(i, c);
        w = out[i] = system_.units[i] * w;
        total += abs(value_of(w)) + abs(slope_of(w));
      }
    }
    return usable & (total < INFINITY);
  }

  void refine(View t, View v, View b, View x, int columns, int probes) {
    system_.residual(system_.blocks, t, v, b, x, columns, columns + probes, r_);
    factors_.solve(r_, columns + probes);
    for (int i = 0; i < system_.size; ++i)
      for (int c = 0; c < columns; ++c) x(i, c) += r_(i, c);
  }

  // A x′ = (the right-hand side)′ − A′ x. That has the form of the system, with other data.
  void solve_slope(int columns, double rate) {
    system_.residual(system_.slopes, moved_.t, data_.v, data_.b, x_, columns, columns, forcing_);
    const View t = forcing_, b = forcing_.from(n_, 0);
    system_.residual(system_.blocks, t, moved_.v, b, slope_, 0, columns, slope_);
    factors_.solve(slope_, columns);
    for (double left = rate / CAUTION; left > 1e-11; left *= rate)
      refine(t, moved_.v, b, slope_, columns, 0);
  }

  // It is infinite if any is NaN.
  V largest_weight(View x, int c) const {
    V found = {}, total = {};
    for (int i = 0; i < n_; ++i) {
      const V size = abs(value_of(system_.units[i]) * x(i, c));
      found = max(found, size), total += size;
    }
    return where(total == total, found, splat(INFINITY));
  }

  // Random data of the size that rounding leaves in a residual, relative to the largest weight. The
  // last probe has the size of the LU's rounding, which reaches every mode.
  void add_probes(int columns, const V* scales) {
    V total = {};
    for (int i = 0; i < system_.size; ++i) {
      sizes_[i] = V{};
      for (int c = 0; c < columns; ++c)
        sizes_[i] = max(sizes_[i], abs(x_(i, c)) * scales[c] * DBL_EPSILON);
    }
    for (int i = 0; i < n_; ++i) total += sizes_[i];
    const double* draw = draws_.data();
    auto fill = [&](V* row, V size, V last) {
      for (int p = 0; p < PROBES; ++p) row[columns + p] = (p + 1 < PROBES ? size : last) * *draw++;
    };
    for (int k = 0; k < recipe_.terms; ++k)
      fill(&data_.v(k, 0), absolute_product(system_.terms.row(k), n_), V{});
    V multipliers = {};
    for (int k = 0; k < recipe_.columns; ++k) multipliers = max(multipliers, sizes_[n_ + k]);
    // Cholesky's factor fills the second diagonal block with numbers of size 1.
    const V filled = recipe_.pivots ? V{} : multipliers;
    for (int k = 0; k < recipe_.columns; ++k)
      fill(data_.b.row(k), V{}, total / double(n_) + filled);
    for (int i = 0; i < n_; ++i) {  // |T| times the sizes, from its lower triangle
      const V *row = system_.blocks.tail.row(i), own = sizes_[i];
      for (int j = 0; j < i; ++j) products_[j] += abs(row[j]) * own;
      products_[i] = absolute_product(row, i + 1);
    }
    for (int i = 0; i < n_; ++i)
      fill(data_.t.row(i), products_[i] + multipliers, matrix_size_ * total / 4);
  }

  V absolute_product(const V* row, int count) const {
    V sums[4] = {};
    int j = 0;
    for (; j + 4 <= count; j += 4)
      for (int g = 0; g < 4; ++g) sums[g] += abs(row[j + g]) * sizes_[j + g];
    for (; j < count; ++j) sums[0] += abs(row[j]) * sizes_[j];
    return sums[0] + sums[1] + (sums[2] + sums[3]);
  }

  // Whether the nodes are not thin, the first terms are independent on them, and a border with more
  // terms than nodes takes any values there. This spends the factors.
  Mask in_general_position() {
    if (recipe_.tested_terms == 0) return ~Mask{};
    const V thinness = power(stencils_.thinness(batch_.dim), recipe_.tested_degree);
    Mask general = thinness > THINNEST * THINNEST;
    general &= has_full_rank(system_.terms.transposed(), n_, recipe_.tested_terms);
    if (recipe_.columns >= n_) general &= has_full_rank(system_.terms, recipe_.columns, n_);
    return general;
  }

  Mask has_full_rank(View tall, int rows, int columns) {
    for (int i = 0; i < rows; ++i)
      for (int k = 0; k < columns; ++k) factors_.a(i, k) = tall(i, k);
    factors_.lu_of_block(rows, columns);
    Mask full = ~Mask{};
    for (int k = 0; k < columns; ++k)
      full &= abs(factors_.a(k, k)) * MARGIN * (stencils_.rounding + HIDDEN_ROUNDING) < 1;
    return full;
  }

  void store(const int64_t* rows, Mask usable) {
    const int64_t length = weights_.size();
    EACH_LANE(l) {
      if (!usable[l] || !(error_[l] < outcome_.error[rows[l]])) continue;
      outcome_.error[rows[l]] = error_[l], outcome_.choice[rows[l]] = recipe_.choice;
      for (int64_t k = 0; k < length; ++k) {
        outcome_.weights[rows[l] * length + k] = value_of(weights_[k])[l];
        if (System<X>::WITH_SLOPE) outcome_.slope[rows[l] * length + k] = slope_of(weights_[k])[l];
      }
    }
  }
};

template <class X>
void solve_rows(const Batch& batch, const Recipe& recipe, const Outcome& outcome) {
  std::vector<int64_t> rows;
  for (int64_t row = 0; row < batch.count; ++row)
    if (outcome.error[row] > recipe.tolerance && batch.has_valid_indices(row)) rows.push_back(row);
  if (rows.empty()) return;
  in_parallel(rows.size(), 8 * LANES, [&] {
    return
        [&, solver = std::make_unique<Solver<X>>(batch, recipe, outcome)](
            int64_t begin, int64_t end) { solver->solve(rows.data() + begin, rows.data() + end); };
  });
}

inline void weights(Arguments in) {
  const Batch batch(in);
  const Recipe recipe(in, batch.size);
  const Outcome outcome(in, batch);
  (outcome.slope.size ? solve_rows<Dual> : solve_rows<V>)(batch, recipe, outcome);
}
