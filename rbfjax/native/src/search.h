// Nearest neighbours in up to three dimensions, by a k-d tree. It follows geometry/traced_tree.py.
//
// The tree is balanced: cell c has the children 2c and 2c + 1, which share its nodes evenly.
#pragma once
#include <array>
#include <cfloat>
#include <cstring>

#include "call.h"
#include "lanes.h"

struct Tree {
  int32_t* order;  // The nodes, cell by cell
  double* axes;    // Their coordinates, an axis at a time
  double* boxes;   // Each cell's least and largest coordinates
  int64_t count, leaves;

  static Tree in_arrays(Arguments& in) {
    const auto order = in.take<int32_t>({ANY});
    const auto axes = in.take<double>({3, order.size}), boxes = in.take<double>({ANY, 2, 3});
    const int64_t leaves = boxes.shape[0] / 2;
    require(leaves >= 1 && (leaves & (leaves - 1)) == 0, "a bad tree");
    return {order.data, axes.data, boxes.data, order.size, leaves};
  }
};

struct Numbered {
  double x[3];
  int32_t index;
};

// Finds the cell's box, and if it is no leaf, splits it across its longest side.
inline void split_cell(const Tree& tree, int64_t cell, Numbered* begin, Numbered* end) {
  double low[3] = {INFINITY, INFINITY, INFINITY}, high[3] = {-INFINITY, -INFINITY, -INFINITY};
  for (const Numbered* node = begin; node < end; ++node)
    for (int d = 0; d < 3; ++d)
      low[d] = std::min(low[d], node->x[d]), high[d] = std::max(high[d], node->x[d]);
  int axis = 0;
  for (int d = 0; d < 3; ++d) {
    tree.boxes[6 * cell + d] = low[d], tree.boxes[6 * cell + 3 + d] = high[d];
    if (high[d] - low[d] > high[axis] - low[axis]) axis = d;
  }
  if (cell < tree.leaves)
    std::nth_element(
        begin, begin + (end - begin) / 2, end,
        [axis](const Numbered& a, const Numbered& b) { return a.x[axis] < b.x[axis]; });
}

inline void build_tree(Arguments in) {
  const Tree tree = Tree::in_arrays(in);
  const auto nodes = in.take<double>({tree.count, ANY});
  const int64_t dim = nodes.shape[1];
  require(dim <= 3 && tree.count < INT32_MAX, "too many dimensions or nodes");
  std::vector<Numbered> sorted(tree.count);
  for (int64_t i = 0; i < tree.count; ++i) {
    sorted[i].index = i;
    for (int d = 0; d < dim; ++d)
      require(std::isfinite(sorted[i].x[d] = nodes[i * dim + d]), "a node is not finite");
  }
  std::vector<int64_t> begins(4 * tree.leaves), ends(4 * tree.leaves, tree.count);
  for (int64_t first = 1; first <= tree.leaves; first *= 2)  // A level at a time
    in_parallel(first, 1 + first * 4096 / (tree.count + 1), [&] {
      return [&](int64_t from, int64_t to) {
        for (int64_t c = first + from; c < first + to; ++c) {
          split_cell(tree, c, sorted.data() + begins[c], sorted.data() + ends[c]);
          begins[2 * c] = begins[c], ends[2 * c + 1] = ends[c];
          ends[2 * c] = begins[2 * c + 1] = begins[c] + (ends[c] - begins[c]) / 2;
        }
      };
    });
  for (int64_t i = 0; i < tree.count; ++i) {
    tree.order[i] = sorted[i].index;
    for (int d = 0; d < 3; ++d) tree.axes[d * tree.count + i] = sorted[i].x[d];
  }
}

// Collects all nodes within a radius, which it guesses from the last query, and sorts them. That
// has far fewer branches than keeping the nearest in order as they are met.
//
// Along an axis with a period, all coordinates lie between 0 and it. The others' is infinite.
template <bool periodic> class Search {
 public:
  Search(const Tree& tree, int size, std::array<double, 3> period)
      : tree_(tree),
        period_(period),
        size_(size),
        room_(4 * size),
        leaf_(tree.count / tree.leaves + 1),
        squares_(room_ + leaf_ + LANES),
        indices_(squares_.size()),
        ranked_(squares_.size()) {}

  // Returns the squared distance of the second nearest. With too few in reach, the last is `count`.
  double nearest(const double* point, int32_t* out) {
    std::copy_n(point, 3, point_);
    for (double bound : {guess_, 2 * guess_, DBL_MAX}) {
      bound_ = std::min(bound, DBL_MAX), found_ = 0;
      visit(1, 0, tree_.count);
      if (found_ >= size_) break;
    }
    if (found_ < size_) return std::fill_n(out, size_, tree_.count), NAN;
    if (found_ > MOST_RANKED || !rank()) select();
    for (int k = 0; k < size_; ++k) out[k] = ranked_[k].second;
    guess_ = ranked_[size_ - 1].first * (1 + 1.3 / std::sqrt(size_));
    return ranked_[std::min(1, size_ - 1)].first;
  }

 private:
  static constexpr int MOST_RANKED = 160;
  const Tree& tree_;
  const std::array<double, 3> period_;
  const int size_, room_, leaf_;
  std::vector<double> squares_;
  std::vector<int32_t> indices_;
  std::vector<std::pair<double, int32_t>> ranked_;
  double point_[3], bound_, guess_ = DBL_MAX;
  int found_;

  double square_to(int64_t cell) const {
    const double* box = &tree_.boxes[6 * cell];
    double sum = 0;
    for (int d = 0; d < 3; ++d) {
      double gap = point_[d] - std::min(std::max(point_[d], box[d]), box[3 + d]);
      if (periodic)
        gap = std::min(std::abs(gap),
                       period_[d] - std::max(point_[d] - box[d], box[3 + d] - point_[d]));
      sum += gap * gap;
    }
    return sum * (1 - 8 * DBL_EPSILON);  // No node of the cell may come out nearer.
  }

  static double squared(double offset, double period) {
    if (periodic) offset = std::min(std::abs(offset), period - std::abs(offset));
    return offset * offset;
  }

  void visit(int64_t cell, int64_t begin, int64_t end) {
    if (cell >= tree_.leaves) return collect(begin, end - begin);
    const int64_t ends[] = {begin, begin + (end - begin) / 2, end};
    const double squares[] = {square_to(2 * cell), square_to(2 * cell + 1)};
    const int near = squares[1] < squares[0];
    if (squares[near] <= bound_) visit(2 * cell + near, ends[near], ends[near + 1]);
    if (squares[1 - near] <= bound_) visit(2 * cell + 1 - near, ends[1 - near], ends[2 - near]);
  }

  void collect(int64_t begin, int count) {
    const double *x = &tree_.axes[begin], *y = x + tree_.count, *z = y + tree_.count;
    const double a = point_[0], b = point_[1], c = point_[2], bound = bound_;
    const int32_t* order = &tree_.order[begin];
    double* squares = squares_.data();
    int32_t* indices = indices_.data();
    int found = found_;
    for (int k = 0; k < count; ++k) {
      const double square = squared(x[k] - a, period_[0]) + squared(y[k] - b, period_[1]) +
                            squared(z[k] - c, period_[2]);
      squares[found] = square, indices[found] = order[k];
      found += square <= bound;
    }
    if ((found_ = found) < room_) return;
    select();
    for (int k = 0; k < size_; ++k) squares[k] = ranked_[k].first, indices[k] = ranked_[k].second;
    found_ = size_, bound_ = squares[size_ - 1];
  }

  // Sorts by counting the nearer nodes. Returns whether that met no tie.
  bool rank() {
    std::fill_n(&squares_[found_], LANES, INFINITY);
    int64_t total = 0;
    for (int first = 0; first < found_; first += LANES) {
      V own;
      std::memcpy(&own, &squares_[first], sizeof own);
      Mask ranks = {};
      for (int k = 0; k < found_; ++k) ranks -= splat(squares_[k]) < own;
      for (int l = 0; l < LANES && first + l < found_; ++l)
        ranked_[ranks[l]] = {squares_[first + l], indices_[first + l]}, total += ranks[l];
    }
    return total == found_ * (found_ - 1) / 2;
  }

  // The same for any input. Ties go to the lower index.
  void select() {
    for (int k = 0; k < found_; ++k) ranked_[k] = {squares_[k], indices_[k]};
    std::nth_element(ranked_.begin(), ranked_.begin() + size_ - 1, ranked_.begin() + found_);
    std::sort(ranked_.begin(), ranked_.begin() + size_);
  }
};

struct Queries {
  Array<double> points, period;  // A period of 0 is none.
  Array<int32_t> indices;
  Array<double> seconds;

  explicit Queries(Arguments& in)
      : points(in.take<double>({ANY, ANY})),
        period(in.take<double>({points.shape[1]})),
        indices(in.take<int32_t>({points.shape[0], ANY})),
        seconds(in.take<double>({points.shape[0]})) {}

  // For `count` rows of the points, which are quickest in an order that keeps neighbours together.
  void answer(const Tree& tree, const int32_t* rows, int64_t count) const {
    const int64_t dim = points.shape[1], size = indices.shape[1];
    require(dim <= 3 && size >= 1 && size <= tree.count && size < 1 << 28,
            "a bad dimension or size");
    std::array<double, 3> lengths{INFINITY, INFINITY, INFINITY};
    bool periodic = false;
    for (int d = 0; d < dim; ++d)
      if (period[d] > 0) lengths[d] = period[d], periodic = true;
    auto with = [&](auto search) {
      return [&, search](int64_t begin, int64_t end) mutable {
        for (int64_t k = begin; k < end; ++k) {
          double point[3] = {};
          std::copy_n(&points[rows[k] * dim], dim, point);
          seconds[rows[k]] = search.nearest(point, &indices[rows[k] * size]);
        }
      };
    };
    if (periodic)
      in_parallel(count, 512, [&] { return with(Search<true>(tree, size, lengths)); });
    else
      in_parallel(count, 512, [&] { return with(Search<false>(tree, size, lengths)); });
  }
};

inline void query_tree(Arguments in) {
  const Tree tree = Tree::in_arrays(in);
  const auto rows = in.take<int32_t>({ANY});
  const Queries queries(in);
  require(all_below(rows, queries.points.shape[0]), "a row is out of range");
  queries.answer(tree, rows.data, rows.size);
}
