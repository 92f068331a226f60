// Reductions, and sums whose terms are listed in a table that sums.py makes.
#pragma once

#include "movement.h"

namespace engine {

template <int outer, int n, int inner, class C>
INLINE void reduce(double* to, const double* from) {
  totals<C, outer * inner, n>(to, [=](double total, unsigned k, int i) {
    return C::take(total, from[(k / inner * n + i) * inner + k % inner]);
  });
}

template <int n>
INLINE void inner_product(double* to, const double* a, const double* b) {
  totals<Sum, 1, n>(to, [=](double total, int, int i) { return fma(a[i], b[i], total); });
}

// Indices that one load fetches.
template <class Index, int n>
struct alignas(n * sizeof(Index)) Indices {
  Index at[n];

  INLINE int operator[](int k) const { return at[k]; }
};

// Sums of about the same length. Each has a head, which begins with its target and its length.
// `group` threads share its terms, which lie so that neighbouring threads read neighbours.
template <class Index, int head_size, int term_size, int count, int group, int rounds, int heads,
          int terms>
struct Sums {
  using Head = Indices<Index, head_size>;
  using Term = Indices<Index, term_size>;

  // finish(head, what take(total, head, term) makes of its terms).
  template <class C, class Take, class Finish>
  static INLINE void run(const Word* table, const Take& take, const Finish& finish) {
    constexpr int kWidth = count * group;
    constexpr int kAtOnce = lesser(pieces(kWidth, kThreads), greater(4 / greater(rounds, 1), 1));
    ROLLED for (int first = 0; first < kWidth; first += kAtOnce * kThreads) {
      Head head[kAtOnce];
      double total[kAtOnce];
      UNROLLED for (int k = 0; k < kAtOnce; ++k) {
        // A thread past the end repeats the last one's work, since a branch would hold up the
        // loads.
        const unsigned place = lesser(first + k * kThreads + thread(), kWidth - 1);
        const Term* const own = reinterpret_cast<const Term*>(table + terms) + place;
        head[k] = reinterpret_cast<const Head*>(table + heads)[place / group],
        total[k] = C::first();
        PARTLY_UNROLLED for (int r = 0; r < rounds; ++r) {
          const double more = take(total[k], head[k], Term(own[r * kWidth]));
          total[k] = int(r * group + place % group) < head[k][1] ? more : total[k];
        }
      }
      UNROLLED for (int k = 0; k < kAtOnce; ++k) {
        const double whole = merged<C, group>(total[k]);
        if (first + k * kThreads + thread() < kWidth && thread() % group == 0)
          finish(head[k], whole);
      }
    }
  }
};

// Sums that do not depend on each other.
template <class... All>
struct Level {
  template <class C, class Take, class Finish>
  static INLINE void run([[maybe_unused]] const Word* table, const Take& take,
                         const Finish& finish) {
    (All::template run<C>(table, take, finish), ...), wait();
  }
};

template <class... All>
using Levels = Level<All...>;

template <int size, class C, class Table>
INLINE void scatter(double* to, const double* old, const double* from, const Word* table) {
  if (to != old) copy<size>(to, old), wait();
  Table::template run<C>(
      table, [=](double total, auto, auto term) { return C::take(total, from[term[0]]); },
      [=](auto head, double total) { to[head[0]] = C::merge(to[head[0]], total); });
}

template <bool is_of_sizes, class Table>
INLINE void sparse_product(double* y, const double* values, const double* x, const Word* table) {
  Table::template run<Sum>(
      table,
      [=](double total, auto, auto term) {
        return fma(is_of_sizes ? fabs(values[term[0]]) : values[term[0]], x[term[1]], total);
      },
      [=](auto head, double total) { y[head[0]] = total; });
}

}  // namespace engine
