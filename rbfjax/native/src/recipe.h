// The numbers that turn nodes into a linear system. rbfqr/fast/recipes.py makes them, and says what
// they are.
#pragma once
#include "call.h"
#include "lanes.h"

enum class Family { GAUSSIAN_TAIL, SPLIT_TAIL, GAUSSIAN, QUADRIC, POLYHARMONIC, COUNT };

struct Recipe {
  struct Step {
    int32_t term, parent, coordinate;
  };
  enum Block { FOLD, LIFT, SLACK };
  struct Entry {
    int32_t block, row, column, power;
  };
  struct Piece {
    double start, end, scale;
  };

  Family family;
  bool pivots;
  int choice, degree, last_degree, terms, columns, tested_terms, tested_degree;
  double least_eps_radius, most_eps_radius, furthest, tolerance, accepted;
  std::vector<Step> steps;
  std::vector<Entry> entries;
  std::vector<Piece> pieces;
  Array<double> factors, numbers, series;

  static constexpr int MOST = 1000;

  Recipe(Arguments& in, int64_t size) {
    const auto whole = in.take<int32_t>({9});
    require(whole[0] >= 0 && whole[0] < int(Family::COUNT), "an unknown family of kernels");
    family = Family(whole[0]), choice = whole[1], degree = whole[2], last_degree = whole[3];
    terms = whole[4], columns = whole[5], tested_terms = whole[6], tested_degree = whole[7];
    pivots = whole[8];
    for (int count : {degree + (family == Family::QUADRIC) * 2, last_degree, terms, columns,
                      tested_terms, tested_degree})
      require(count >= 0 && count <= MOST, "a count is out of range");
    require(columns <= terms, "more columns than terms");
    require(tested_terms <= std::min<int64_t>(terms, size), "too many terms to test");
    require(family != Family::GAUSSIAN_TAIL || degree <= last_degree, "the degrees do not ascend");
    const auto real = in.take<double>({5});
    least_eps_radius = real[0], most_eps_radius = real[1], furthest = real[2];
    tolerance = real[3], accepted = real[4];

    const auto step = in.take<int32_t>({ANY, 3});
    for (const int32_t* s = step.data; s < step.data + step.size; s += 3) {
      require(0 <= s[1] && s[1] < s[0] && s[0] < terms && 0 <= s[2] && s[2] <= 3, "a bad step");
      steps.push_back({s[0], s[1], s[2]});
    }
    factors = in.take<double>({step.shape[0]});
    const auto piece = in.take<double>({ANY, 3});
    require(piece.size > 0, "no pieces");
    for (const double* p = piece.data; p < piece.data + piece.size; p += 3)
      pieces.push_back({p[0], p[1], p[2]});
    const auto entry = in.take<int32_t>({ANY, 4});
    for (const int32_t* e = entry.data; e < entry.data + entry.size; e += 4) {
      const int rows = e[0] == SLACK ? columns : terms, width = e[0] == FOLD ? terms : columns;
      require(0 <= e[0] && e[0] <= SLACK && 0 <= e[1] && e[1] < rows && 0 <= e[2] && e[2] < width &&
                  0 <= e[3],
              "a bad entry");
      entries.push_back({e[0], e[1], e[2], e[3]});
    }
    numbers = in.take<double>({entry.shape[0], piece.shape[0]});
    series = in.take<double>({3, ANY, piece.shape[0]});
    require(series.size > 0 && series.shape[1] <= MOST, "a bad series");
  }
};

// Each lane's piece of the split, for its s. Other kernels have one piece.
struct Pieces {
  int index[LANES] = {};
  V end, scale;

  Pieces(const Recipe& recipe, V s) {
    EACH_LANE(l) {
      for (size_t k = 1; k < recipe.pieces.size(); ++k)
        index[l] += 4 * s[l] > recipe.pieces[k].start;
      end[l] = recipe.pieces[index[l]].end, scale[l] = recipe.pieces[index[l]].scale;
    }
  }

  V pick(const double* by_piece) const {
    V found;
    EACH_LANE(l) found[l] = by_piece[index[l]];
    return found;
  }
};
