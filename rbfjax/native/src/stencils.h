// The nodes and points of one stencil on each lane, in their frames.
#pragma once
#include <cfloat>

#include "call.h"
#include "decimals.h"
#include "lanes.h"

struct Batch {
  Array<double> nodes, points, eps, operators, rounding, period;
  Array<int32_t> indices;
  int64_t count;
  int size, dim, point_count, operator_count;

  explicit Batch(Arguments& in) {
    nodes = in.take<double>({ANY, ANY});
    indices = in.take<int32_t>({ANY, ANY});
    require(nodes.shape[1] >= 1 && nodes.shape[1] <= 3, "the dimension must be 1, 2 or 3");
    require(indices.shape[1] >= 1 && indices.shape[1] <= 1000, "a stencil's size is out of range");
    count = indices.shape[0], size = indices.shape[1], dim = nodes.shape[1];
    points = in.take<double>({count, ANY, dim});
    eps = in.take<double>({count});
    rounding = in.take<double>({count, dim});
    operators = in.take<double>({ANY, 1 + dim, 1 + dim});
    const double columns = double(points.shape[1]) * operators.shape[0];
    require(columns >= 1 && columns < INT32_MAX, "there must be points and operators");
    point_count = points.shape[1], operator_count = operators.shape[0];
    period = in.take<double>({dim});
  }

  // That of a stencil's node i along axis d, or of its periodic image nearest to the first point.
  double coordinate(int64_t row, int i, int d) const {
    const double own = nodes[int64_t(indices[row * size + i]) * dim + d];
    if (!(period[d] > 0)) return own;
    return own -
           period[d] * std::nearbyint((own - points[row * point_count * dim + d]) / period[d]);
  }

  bool has_valid_indices(int64_t row) const {
    return all_below({&indices[row * size], nullptr, size}, nodes.shape[0]);
  }
};

// Centred on their bounding box, the nodes x fill the unit ball.
struct Stencils {
  std::vector<Point> x, points;
  V radius, eps, furthest;
  // The coordinates' rounding: in the frame, and over their range in units of float64's.
  V rounding, coarseness;

  explicit Stencils(const Batch& batch)
      : x(batch.size), points(batch.point_count), mirrors_(batch.size) {}

  void gather(const Batch& batch, const int64_t* rows) {
    EACH_LANE(l) eps[l] = batch.eps[rows[l]];
    for (int d = 0; d < batch.dim; ++d) extents_[d] = gather_axis(batch, rows, d);
    V square = {};
    for (const Point& node : x) square = max(square, dot(node, node));
    radius = sqrt(square), furthest = splat(1), rounding = coarseness = V{};
    const V scale = 1 / radius, least = DBL_EPSILON * radius;
    for (int d = 0; d < batch.dim; ++d) {
      for (Point& node : x) node[d] *= scale;
      for (Point& point : points) point[d] *= scale;
      V own;
      EACH_LANE(l) own[l] = batch.rounding[rows[l] * batch.dim + d];
      rounding = max(rounding, own * scale);
      coarseness = max(coarseness, max(own, least) / max(extents_[d], least) / DBL_EPSILON);
    }
    for (const Point& point : points) furthest = max(furthest, sqrt(dot(point, point)));
  }

  // Marks the nodes that may be a lattice in decimals as doubtful, as rbfqr/scales.py does.
  void include_decimals(const Batch& batch, const int64_t* rows) {
    mirrors_.center(x);
    const Mask possible = mirrors_.suffice(COARSEST_UNIT * mirrors_.spacing, batch.dim);
    if (!any(possible)) return;
    V unit = {};
    EACH_LANE(l) {
      auto given = [&](int i, int d) { return batch.coordinate(rows[l], i, d); };
      const double* own = &batch.rounding[rows[l] * batch.dim];
      if (possible[l]) unit[l] = decimal_unit(given, batch.size, batch.dim, own) / radius[l];
    }
    const Mask rounded =
        (unit <= COARSEST_UNIT * mirrors_.spacing) & mirrors_.suffice(unit, batch.dim);
    const V half = where(rounded, unit / 2, V{});
    rounding = where(rounded, splat(INFINITY), rounding);  // So that no pivot counts as clear
    for (int d = 0; d < batch.dim; ++d)
      coarseness = max(coarseness, DECIMAL_CAUTION * half /
                                       max(extents_[d] / radius, splat(DBL_EPSILON)) / DBL_EPSILON);
  }

  // The least over the largest eigenvalue of the nodes' covariance, roughly: their aspect squared.
  V thinness(int dim) const {
    V sums[3] = {}, c[3][3] = {};
    for (const Point& node : x)
      for (int a = 0; a < 3; ++a) {
        sums[a] += node[a];
        for (int b = 0; b < 3; ++b) c[a][b] += node[a] * node[b];
      }
    for (int a = 0; a < 3; ++a)
      for (int b = 0; b < 3; ++b) c[a][b] -= sums[a] * sums[b] / double(x.size());
    V trace = {}, minors = {}, determinant = {};
    for (int a = 0; a < 3; ++a) {
      const int b = (a + 1) % 3, e = (a + 2) % 3;
      trace += c[a][a], minors += c[b][b] * c[e][e] - c[b][e] * c[b][e];
      determinant += c[0][a] * (c[1][b] * c[2][e] - c[1][e] * c[2][b]);
    }
    return (dim == 1 ? trace : dim == 2 ? minors / trace : determinant / minors) / trace;
  }

 private:
  static constexpr double DECIMAL_CAUTION = 1e4;
  Mirrors mirrors_;
  V extents_[3];

  // Returns the range of the coordinates.
  V gather_axis(const Batch& batch, const int64_t* rows, int d) {
    const int n = batch.size, dim = batch.dim, count = batch.point_count;
    const double period = batch.period[d];
    for (int p = 0; p < count; ++p)
      EACH_LANE(l) points[p][d][l] = batch.points[(rows[l] * count + p) * dim + d];
    V low = splat(INFINITY), high = -low;
    for (int i = 0; i < n; ++i) {
      V own;
      EACH_LANE(l) own[l] = batch.nodes[int64_t(batch.indices[rows[l] * n + i]) * dim + d];
      if (period > 0)
        EACH_LANE(l) own[l] -= period * std::nearbyint((own[l] - points[0][d][l]) / period);
      x[i][d] = own, low = min(low, own), high = max(high, own);
    }
    for (Point& node : x) node[d] -= (low + high) / 2;
    for (Point& point : points) point[d] -= (low + high) / 2;
    return high - low;
  }
};
