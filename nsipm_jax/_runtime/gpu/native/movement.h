// Instructions that move numbers. Their operands are those of the CPU's, with the lengths first.
#pragma once

#include "elementwise.h"

namespace engine {

template <int n, class Stored>
INLINE void argument(double* to, const Stored* from) {
  write<n>(to, [=](int i) { return double(from[i]); });
}

// The conversion gives the nearest value of an integer type.
template <int n, class Stored>
INLINE void result(const double* from, Stored* to) {
  each<n>([=](int i) { return from[i]; }, [=](int i, double x) { to[i] = Stored(x); }), wait();
}

template <int n>
INLINE void constant(double* to, const Word* from) {
  write<n>(to, [=](int i) { return __hiloint2double(from[2 * i + 1], from[2 * i]); });
}

template <int n>
INLINE void small_constant(double* to, const Word* from) {
  argument<n>(to, from);
}

// It does not wait, so that several can overlap.
template <int n>
INLINE void copy(double* to, const double* from) {
  each<n>([=](int i) { return from[i]; }, [=](int i, double x) { to[i] = x; });
}

template <int rows, int a, int b>
INLINE void beside(double* to, const double* left, const double* right) {
  write<rows*(a + b)>(to, [=](int e) {
    const int i = e / (a + b), j = e % (a + b);
    return j < a ? left[i * a + j] : right[i * b + j - a];
  });
}

template <int offset, int outer, int middle, int inner, int a, int b, int c>
INLINE void strided(double* to, const double* from) {
  write<outer * middle * inner>(to, [=](unsigned e) {
    const int i = e / (middle * inner), j = e / inner % middle, k = e % inner;
    return from[offset + i * a + j * b + k * c];
  });
}

template <int n>
INLINE void gather(double* to, const double* from, const Word* indices) {
  write<n>(to, [=](int i) { return from[indices[i]]; });
}

template <int size, int count, int run>
INLINE void take(double* to, const double* from, const double* starts) {
  write<count * run>(to, [=](unsigned e) {
    const double start = starts[e / greater(run, 1)];
    return start >= 0 && start <= size - run ? from[int(start) + e % greater(run, 1)] : 0;
  });
}

template <int size, int count, int run, class C>
INLINE void put(double* to, const double* old, const double* starts, const double* from) {
  if (to != old) copy<size>(to, old), wait();
  ROLLED for (int j = 0; j < count; ++j, from += run, wait()) {
    if (!(starts[j] >= 0 && starts[j] <= size - run)) continue;
    double* const target = to + int(starts[j]);
    each<run>([=](int i) { return C::take(target[i], from[i]); },
              [=](int i, double x) { target[i] = x; });
  }
}

// How many of a row's n entries come before the kth, by is_before(i, k).
template <class F>
INLINE int rank_of(int k, int n, const F& is_before) {
  int rank = 0;
  for (int i = 0; i < n; ++i) rank += is_before(i, k);
  return rank;
}

// The order of a stable sort with NaN last: negative, zero or positive.
INLINE int compared(double a, double b) { return (b < a) - (a < b) + (a != a) - (b != b); }

template <int count, int rows, int n>
INLINE void sort(double* order, const double* keys) {
  each(rows * n, [=](int e) {
    const int first = e / n * n;
    order[first + rank_of(e % n, n, [=](int i, int k) {
            for (const double* key = keys + first; key < keys + count * rows * n; key += rows * n)
              if (const int sign = compared(key[i], key[k])) return sign < 0;
            return i < k;
          })] = e;
  });
  wait();
}

template <int = 0>
INLINE void read_clock(double* to) {
  write<1>(to, [](int) {
    unsigned long long nanoseconds = 0;
#ifdef __CUDA_ARCH__
    asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(nanoseconds));
#endif
    return nanoseconds * 1e-9;
  });
}

}  // namespace engine
