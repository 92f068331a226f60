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
    const Size last = packs_ - 1;
    Pack* to = a_;
    for (Size j = 0; j < n; ++j, given += n, to += last + 1) {
      const Size first = is_symmetric ? j / kLanes : 0;
      for (Size i = 0; i < last; ++i) to[i] = i < first ? 0 : load(given + i * kLanes);
      to[last] = load_first(n - last * kLanes, given + last * kLanes);
    }
  }

  void copy_to(double* to) const {
    for (Size j = 0; j < n_; ++j) copy(n_, &at(0, j), to + j * n_);
  }

  // Whether the matrix was definite.
  bool cholesky() {
    for (Size j = 0; j < n_; ++j) {
      if (at(j, j) <= 0) return false;
      eliminate(j, 1 / at(j, j));
    }
    return true;
  }

  void lu(double* swaps) {
    for (Size j = 0; j < n_; ++j) {
      const Size row = pivot_row(j);
      if (row != j) exchange(j, row);
      swaps[j] = row, eliminate(j, at(j, j) ? 1 / at(j, j) : 1);
    }
  }

 private:
  Pack* column(Size j) const { return a_ + j * packs_; }
  double& at(Size i, Size j) const { return lane(*column(j), i); }

  INLINE void exchange(Size i, Size j) const {
    const Size packs = packs_;
    for (Pack *own = a_, *end = column(n_); own < end; own += packs)
      std::swap(lane(*own, i), lane(*own, j));
  }

  INLINE Size pivot_row(Size j) const {
    const Size top = j / kLanes;
    const auto sizes = [&](Size i) {
      return first_of(i == top ? j % kLanes : 0, -1, size_of(column(j)[i]));
    };
    const auto larger = [](Vec a, Vec b) { return xsimd::max(a, b); };
    Pack largest = sizes(top);
    for (Size i = top + 1; i < packs_; ++i)
      largest = by_parts(larger, largest, size_of(column(j)[i]));
    const double most = across(larger, largest);
    if (!(most > std::fabs(at(j, j)))) return j;
    for (Size i = top; i < packs_; ++i)
      if (const unsigned lanes = lanes_equal(sizes(i), most))
        return std::min(i * kLanes + __builtin_ctz(lanes), n_ - 1);
    return j;
  }

  // Takes a column from the rest of its panel, and scales it. A Cholesky factor's scale is a root,
  // which the next column need not wait for.
  INLINE void eliminate(Size j, double inverse) {
    const Size top = j / kLanes, last = std::min(n_, (top + 1) * kLanes), packs = packs_;
    const Size above = j % kLanes + !is_symmetric;
    Pack* const own = column(j);
    const auto scale = [&](double factor) {
      own[top] = first_of(above, is_symmetric ? 0 : own[top], own[top] * factor);
      for (Size i = top + 1; i < packs; ++i) own[i] *= factor;
    };
    if (!is_symmetric) scale(inverse);
    const Pack head = first_of(above, 0, own[top]);
    Pack* other = own + packs;
    for (Size c = j + 1; c < last; ++c, other += packs) {
      const Pack weight = is_symmetric ? lane(*own, c) * inverse : lane(*other, j);
      other[top] = subtract_product(other[top], weight, head);
      for (Size i = top + 1; i < packs; ++i) other[i] = subtract_product(other[i], weight, own[i]);
    }
    if (is_symmetric) scale(std::sqrt(inverse));
    if (j + 1 == last && last < n_) update_the_rest(top);
  }

  void update_the_rest(Size top) {
    const Size first = top * kLanes, last = first + kLanes, height = packs_ * kLanes;
    if constexpr (!is_symmetric) {
      Pack below[kLanes - 1];
      UNROLLED for (Size k = 0; k + 1 < kLanes; ++k) below[k] =
          first_of(k + 1, 0, column(first + k)[top]);
      for (Pack *own = column(last) + top, *end = column(n_); own < end; own += packs_) {
        Pack part = *own;
        UNROLLED for (Size k = 0; k + 1 < kLanes; ++k) part =
            subtract_product(part, spread(part, k), below[k]);
        *own = part;
      }
    }
    const Matrix<const double> L{&at(last, first), height, 1}, U{&at(first, last), height, 1};
    by_rows(n_ - last, height - last, kLanes, is_symmetric ? L.transposed() : U, L,
            {&at(last, last), height, 1}, is_symmetric, -1);
  }

  const Size n_, packs_;
  Pack* const a_;
};

}  // namespace engine
