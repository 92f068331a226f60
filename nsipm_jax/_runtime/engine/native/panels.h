// The LU and Cholesky factors of one matrix of a modest order, eight columns at a time.
#pragma once

#include "products.h"

namespace engine {

// A copy in which each column is whole packs. A load across two recent stores would wait for both.
template <bool is_symmetric>
class Panels {
 public:
  static constexpr Size kLargest = 160;  // beyond this order, LAPACK is faster

  Panels(Size n, const double* given)
      : n_(n), packs_((n + kLanes - 1) / kLanes), a_(scratch.reserve<Pack>(n * packs_)) {
    for (Size j = 0; j < n; ++j)
      for (Size i = 0; i < packs_; ++i) {
        const Size count = is_symmetric && i < j / kLanes ? 0 : std::min(kLanes, n - i * kLanes);
        column(j)[i] = load_first(count, given + j * n + i * kLanes);
      }
  }

  void copy_to(double* to) const {
    for (Size j = 0; j < n_; ++j) copy(n_, &at(0, j), to + j * n_);
  }

  // Whether the matrix was definite.
  bool cholesky() {
    for (Size j = 0; j < n_; ++j) {
      if (at(j, j) <= 0) return false;
      eliminate(j, 1 / std::sqrt(at(j, j)));
    }
    return true;
  }

  void lu(double* swaps) {
    for (Size j = 0; j < n_; ++j) {
      const Size row = pivot_row(j);
      for (Size c = 0; row != j && c < n_; ++c) std::swap(at(j, c), at(row, c));
      swaps[j] = row, eliminate(j, at(j, j) ? 1 / at(j, j) : 1);
    }
  }

 private:
  Pack* column(Size j) const { return a_ + j * packs_; }
  double& at(Size i, Size j) const { return lane(*column(j), i); }

  INLINE Size pivot_row(Size j) const {
    const Size top = j / kLanes;
    const auto sizes = [&](Size i) {
      return first_of(i == top ? j % kLanes : 0, -1, size_of(column(j)[i]));
    };
    Pack largest = sizes(top);
    for (Size i = top + 1; i < packs_; ++i) largest = maximum(largest, size_of(column(j)[i]));
    const double own = std::fabs(at(j, j));
    if (lanes_equal(maximum(largest, own), own) == (1u << kLanes) - 1) return j;
    double most = own;
    for (const double each : lanes_of(largest)) most = std::max(most, each);
    for (Size i = top; i < packs_; ++i)
      if (const unsigned lanes = lanes_equal(sizes(i), most))
        return std::min(i * kLanes + __builtin_ctz(lanes), n_ - 1);
    return j;
  }

  // Scales a column, and takes it from the rest of its panel.
  INLINE void eliminate(Size j, double scale) {
    const Size top = j / kLanes, last = std::min(n_, (top + 1) * kLanes);
    const Size above = j % kLanes + !is_symmetric;
    Pack* const own = column(j);
    const Pack head = first_of(above, 0, own[top] * scale);
    own[top] = is_symmetric ? head : first_of(above, own[top], head);
    for (Size i = top + 1; i < packs_; ++i) own[i] *= scale;
    for (Size c = j + 1; c < last; ++c) {
      const Pack weight = is_symmetric ? at(c, j) : at(j, c);
      Pack* const other = column(c);
      other[top] = subtract_product(other[top], weight, head);
      for (Size i = top + 1; i < packs_; ++i) other[i] = subtract_product(other[i], weight, own[i]);
    }
    if (j + 1 == last && last < n_) update_the_rest(top);
  }

  void update_the_rest(Size top) {
    const Size first = top * kLanes, last = first + kLanes, height = packs_ * kLanes;
    UNROLLED for (Size k = 0; k + 1 < kLanes * !is_symmetric; ++k) {
      const Pack below = first_of(k + 1, 0, column(first + k)[top]);
      for (Size c = last; c < n_; ++c)
        column(c)[top] = subtract_product(column(c)[top], at(first + k, c), below);
    }
    const Matrix<const double> L{&at(last, first), height, 1}, U{&at(first, last), height, 1};
    by_rows(n_ - last, height - last, kLanes, is_symmetric ? L.transposed() : U, L,
            {&at(last, last), height, 1}, is_symmetric, -1);
  }

  const Size n_, packs_;
  Pack* const a_;
};

}  // namespace engine
