// Instructions that combine many numbers into few: reductions, scatters and sparse products.
#pragma once

#include "format.h"
#include "movement.h"

namespace engine {

COMBINERS(COMBINER)

template <class F>
INLINE void with_combiner(Size number, const F& f) {
#define CHOOSE(Name, ...) \
  if (number-- == 0) return f(Name());
  COMBINERS(CHOOSE)
}

// Of get(0) to get(n - 1), in four runs that do not wait for each other.
template <class C, class T, class Get>
INLINE T combined(Size n, const Get& get) {
  T a = C::first(), b = a, c = a, d = a;
  Size i = 0;
  if (n >= 4) {
    for (; i + 4 <= n; i += 4) {
      a = C::take(a, get(i)), b = C::take(b, get(i + 1));
      c = C::take(c, get(i + 2)), d = C::take(d, get(i + 3));
    }
    a = C::merge(C::merge(a, b), C::merge(c, d));
  }
  for (; i < n; ++i) a = C::take(a, get(i));
  return a;
}

// An extreme of x[0] to x[n - 1]. NaNs are looked for on the side, so that no step waits for that.
template <class C>
INLINE double extreme(Size n, const double* x) {
  constexpr bool is_least = std::is_same_v<C, Least>;
  const auto better = [](Vec a, Vec b) { return is_least ? xsimd::min(a, b) : xsimd::max(a, b); };
  Vec::batch_bool_type has_nan(false);
  const auto taken = [&](Vec best, Vec v) {
    has_nan = has_nan | (v != v);
    return better(best, std::is_same_v<C, LargestSize> ? xsimd::abs(v) : v);
  };
  Pack even = C::first(), odd = even;
  Size i = 0;
  for (; i + 2 * kLanes <= n; i += 2 * kLanes)
    even = by_parts(taken, even, load(x + i)), odd = by_parts(taken, odd, load(x + i + kLanes));
  if (i + kLanes <= n) even = by_parts(taken, even, load(x + i)), i += kLanes;
  if (i < n) odd = by_parts(taken, odd, first_of(n - i, load(x + i), C::first()));
  return xsimd::any(has_nan) ? kNan : across(better, by_parts(better, even, odd));
}

template <class C>
INLINE double reduced(Size n, const double* x) {
  if constexpr (std::is_same_v<C, Least> || std::is_same_v<C, Largest> ||
                std::is_same_v<C, LargestSize>)
    return extreme<C>(n, x);
  const Size whole = n / kLanes;
  Pack p = combined<C, Pack>(whole, [=](Size i) { return load(x + i * kLanes); });
  p = C::take(p, first_of(n % kLanes, load(x + whole * kLanes), C::first()));
  const auto all = lanes_of(p);
  const auto pair = [&](Size k) { return C::merge(all[k], all[k + 4]); };
  return C::merge(C::merge(pair(0), pair(2)), C::merge(pair(1), pair(3)));
}

template <class C>
INLINE Pack reduced(Size n, const Pack* x) {
  return combined<C, Pack>(n, [=](Size i) { return x[i]; });
}

// Over the middle one of three axes.
template <class T>
void reduce(Operands o) {
  T* to = o.array<T>();
  const T* from = o.array<T>();
  const Size outer = o.number(), n = o.number(), inner = o.number(), how = o.number();
  if (outer * inner == 1)
    return with_combiner(how, [&](auto combiner) __attribute__((always_inline)) {
      *to = reduced<decltype(combiner)>(n, from);
    });
  with_combiner(how, [=](auto combiner) __attribute__((noinline)) {
    using C = decltype(combiner);
    for (Size i = 0; i < outer; ++i) {
      const T* const block = from + i * n * inner;
      if (inner == 1) {
        to[i] = reduced<C>(n, block);
        continue;
      }
      const Size width = inner * kWidth<T>;
      const double* column = reinterpret_cast<const double*>(block);
      for (Size j = 0; j < width; j += kLanes)
        store_first(std::min(width - j, kLanes), reinterpret_cast<double*>(to + i * inner) + j,
                    combined<C, Pack>(n, [=](Size k) { return load(column + k * width + j); }));
    }
  });
}

template <class T>
void inner_product(Operands o) {
  T* to = o.array<T>();
  const T *a = o.array<T>(), *b = o.array<T>();
  *to = dot(o.number(), a, b);
}

// A scatter of runs whose starts are computed. One that is out of range is dropped.
template <class T>
void put(Operands o) {
  T* to = o.array<T>();
  const T *old = o.array<T>(), *starts = o.array<T>(), *from = o.array<T>();
  const Size size = o.number(), count = o.number(), run = o.number();
  if (to != old) copy(size, old, to);
  with_combiner(o.number(), [&](auto combiner) {
    using C = decltype(combiner);
    for (Size j = 0; j < count; ++j, from += run)
      at_each(starts[j], size - run, [=](Size k, Size start) {
        if (start < 0) return;
        T* target = to + start;
        if (k < 0 && std::is_same_v<C, Last>) return copy(run, from, target);
        for (Size i = 0; i < run; ++i) {
          if (k < 0) target[i] = C::take(target[i], from[i]);
          if (k >= 0) lane(target[i], k) = C::take(lane(target[i], k), lane(from[i], k));
        }
      });
  });
}

// The entries of a scatter with known indices, gathered by target. Targets with equally many
// form a group, whose loops the processor can predict. Groups form pieces, for threads.
class Segments {
 public:
  explicit Segments(Operands& o)
      : pieces_(o.number()), bounds_(o.table()), groups_(o.table()), targets_(o.table()) {}

  // f(length, count, the targets, the first entry) for each group.
  template <class F>
  INLINE void each(Team& team, const F& f) const {
    const auto one = [&](Size piece) __attribute__((always_inline)) {
      for (const Word* g = groups_ + 4 * bounds_[piece]; g < groups_ + 4 * bounds_[piece + 1];
           g += 4)
        f(g[0], g[1], targets_ + g[2], g[3]);
    };
    pieces_ == 1 ? one(0) : team.share(pieces_, one);
  }

 private:
  Size pieces_;
  const Word *bounds_, *groups_, *targets_;
};

template <class T>
void scatter(Operands o) {
  T* to = o.array<T>();
  const T *old = o.array<T>(), *from = o.array<T>();
  const Size size = o.number();
  const Segments segments(o);
  const Word* sources = o.table();
  if (to != old) copy(size, old, to);
  with_combiner(o.number(), [&](auto combiner) {
    using C = decltype(combiner);
    segments.each(o.machine.team, [=](Size length, Size count, const Word* targets, Size first) {
      with_length(length, [=](auto n) {
        const Word* source = sources + first;
        for (Size j = 0; j < count; ++j, source += n) {
          T total = to[targets[j]];
          if constexpr (std::is_integral_v<decltype(n)>) {
            total = C::merge(total, combined<C, T>(n, [=](Size i) { return from[source[i]]; }));
          } else {
            for (Size i = 0; i < n; ++i) total = C::take(total, from[source[i]]);
          }
          to[targets[j]] = total;
        }
      });
    });
  });
}

template <class Value, class T, bool is_of_sizes>
void sparse_product_of(Operands o) {
  T* y = o.array<T>();
  const Value* all_values = o.array<Value>();
  const T* x = o.array<T>();
  const Segments segments(o);
  const Word* all_cols = o.table();
  segments.each(o.machine.team, [=](Size length, Size count, const Word* rows, Size first) {
    const Value* values = all_values + first;
    const Word* cols = all_cols + first;
    const auto value = [&](Size i) { return is_of_sizes ? size_of(values[i]) : values[i]; };
    with_length(length, [&](auto n) {
      for (Size j = 0; j < count; ++j, values += n, cols += n) {
        T sums[4] = {0, 0, 0, 0};
        Size i = 0;
        if constexpr (std::is_integral_v<decltype(n)>) {
          for (; i + 4 <= n; i += 4) UNROLLED for (Size k = 0; k < 4; ++k) {
              sums[k] = add_product(sums[k], value(i + k), x[cols[i + k]]);
            }
          sums[0] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
        for (; i < n; ++i) sums[0] = add_product(sums[0], value(i), x[cols[i]]);
        y[rows[j]] = sums[0];
      }
    });
  });
}

// y = A x, or |A| x. All lanes may share the values of A.
template <class T>
void sparse_product(Operands o) {
  const bool is_of_sizes = o.end()[-2];
  if (o.end()[-1])
    return (is_of_sizes ? sparse_product_of<double, T, true>
                        : sparse_product_of<double, T, false>)(o);
  (is_of_sizes ? sparse_product_of<T, T, true> : sparse_product_of<T, T, false>)(o);
}

}  // namespace engine
