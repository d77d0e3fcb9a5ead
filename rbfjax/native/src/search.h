// Nearest neighbours in up to three dimensions, by a k-d tree that lives in the caller's arrays.
//
// The tree is balanced: cell c has the children 2c and 2c + 1, which share its nodes evenly.
#pragma once
#include <cfloat>
#include <cstring>

#include "call.h"
#include "lanes.h"

struct Tree {
  Array<int32_t> order;  // The nodes, cell by cell
  Array<double> axes;    // Their coordinates, an axis at a time
  Array<double> boxes;   // Each cell's least and largest coordinates
  int64_t count, leaves;

  explicit Tree(Arguments& in) {
    order = in.take<int32_t>({ANY});
    count = order.size;
    axes = in.take<double>({3, count});
    boxes = in.take<double>({ANY, 2, 3});
    leaves = boxes.shape[0] / 2;
    require(leaves >= 1 && (leaves & (leaves - 1)) == 0 && count < INT32_MAX, "a bad tree");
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
  const Tree tree(in);
  const auto nodes = in.take<double>({tree.count, ANY});
  const int64_t dim = nodes.shape[1];
  require(dim <= 3, "the dimension must be at most 3");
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
class Search {
 public:
  Search(const Tree& tree, int size)
      : tree_(tree),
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
      const double gap = point_[d] - std::min(std::max(point_[d], box[d]), box[3 + d]);
      sum += gap * gap;
    }
    return sum * (1 - 8 * DBL_EPSILON);  // No node of the cell may come out nearer.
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
      const double square =
          (x[k] - a) * (x[k] - a) + (y[k] - b) * (y[k] - b) + (z[k] - c) * (z[k] - c);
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

// For the given `rows` of the points, which are quickest in an order that keeps neighbours
// together.
inline void query_tree(Arguments in) {
  const Tree tree(in);
  const auto points = in.take<double>({ANY, ANY});
  const auto rows = in.take<int32_t>({ANY});
  const auto indices = in.take<int32_t>({points.shape[0], ANY});
  const auto seconds = in.take<double>({points.shape[0]});
  const int64_t dim = points.shape[1], size = indices.shape[1];
  require(dim <= 3 && size >= 1 && size <= tree.count && size < 1 << 28, "a bad dimension or size");
  require(all_below(rows, points.shape[0]), "a row is out of range");
  in_parallel(rows.size, 512, [&] {
    return [&, search = Search(tree, size)](int64_t begin, int64_t end) mutable {
      for (int64_t k = begin; k < end; ++k) {
        double point[3] = {};
        std::copy_n(&points[rows[k] * dim], dim, point);
        seconds[rows[k]] = search.nearest(point, &indices[rows[k] * size]);
      }
    };
  });
}
