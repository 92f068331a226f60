// Eight doubles as one value. A kernel written for a type T serves one problem when T is
// double, and eight problems side by side when T is Pack.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "words.h"

// GCC 12 misreads the way that its own AVX-512 header leaves a vector undefined.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <xsimd/xsimd.hpp>
#pragma GCC diagnostic pop

#ifdef __SANITIZE_ADDRESS__  // which would take minutes to compile otherwise
#define INLINE inline
#define UNROLLED
#else
#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#endif

namespace engine {

using Vec = xsimd::batch<double>;  // as wide as this build's instructions

constexpr Size kStep = Vec::size, kParts = kLanes / kStep;
constexpr double kNan = std::numeric_limits<double>::quiet_NaN();

struct alignas(64) Pack {
  Vec part[kParts];

  Pack() = default;
  INLINE Pack(double x) { UNROLLED for (Vec& v : part) v = Vec(x); }
  // GCC's own copy goes through memory in halves, which a load of a whole vector must wait for.
  INLINE Pack(const Pack& other) { *this = other; }
  INLINE Pack& operator=(const Pack& other) {
    UNROLLED for (Size k = 0; k < kParts; ++k) part[k] = other.part[k];
    return *this;
  }
};

template <class T>
constexpr Size kWidth = sizeof(T) / sizeof(double);
template <class T>
constexpr bool kIsSingle = std::is_same_v<T, double>;

template <class F, class... Packs>
INLINE Pack by_parts(F f, const Packs&... packs) {
  Pack result;
  UNROLLED for (Size k = 0; k < kParts; ++k) result.part[k] = f(packs.part[k]...);
  return result;
}

#define PACK_OPERATOR(op)                                       \
  INLINE Pack operator op(const Pack& a, const Pack& b) {       \
    return by_parts([](Vec x, Vec y) { return x op y; }, a, b); \
  }                                                             \
  INLINE Pack& operator op## = (Pack & a, const Pack& b) { return a = a op b; }
PACK_OPERATOR(+)
PACK_OPERATOR(-)
PACK_OPERATOR(*)
PACK_OPERATOR(/)

// c + a b and c - a b, rounded once where the processor can.
INLINE Pack add_product(const Pack& c, const Pack& a, const Pack& b) {
  return by_parts([](Vec x, Vec y, Vec z) { return xsimd::fma(x, y, z); }, a, b, c);
}
INLINE Pack subtract_product(const Pack& c, const Pack& a, const Pack& b) {
  return by_parts([](Vec x, Vec y, Vec z) { return xsimd::fnma(x, y, z); }, a, b, c);
}
#ifdef __FP_FAST_FMA
INLINE double add_product(double c, double a, double b) { return std::fma(a, b, c); }
#else
INLINE double add_product(double c, double a, double b) { return c + a * b; }
#endif
INLINE double subtract_product(double c, double a, double b) { return add_product(c, -a, b); }

// As in JAX, these pass on a NaN.
INLINE Vec maximum(Vec a, Vec b) { return xsimd::select((a > b) | (a != a), a, b); }
INLINE Vec minimum(Vec a, Vec b) { return xsimd::select((a < b) | (a != a), a, b); }
INLINE Pack maximum(const Pack& a, const Pack& b) {
  return by_parts([](Vec x, Vec y) { return maximum(x, y); }, a, b);
}
INLINE Pack minimum(const Pack& a, const Pack& b) {
  return by_parts([](Vec x, Vec y) { return minimum(x, y); }, a, b);
}
INLINE double maximum(double a, double b) {
  return __builtin_expect(a != a, 0) ? a : a > b ? a : b;
}
INLINE double minimum(double a, double b) {
  return __builtin_expect(a != a, 0) ? a : a < b ? a : b;
}

INLINE double size_of(double x) { return std::fabs(x); }
INLINE Pack size_of(const Pack& x) {
  return by_parts([](Vec v) { return xsimd::abs(v); }, x);
}
INLINE double with_sign(double size, double sign) { return std::copysign(size, sign); }
INLINE Pack with_sign(const Pack& size, const Pack& sign) {
  return by_parts([](Vec a, Vec b) { return xsimd::copysign(a, b); }, size, sign);
}

// A function of Vecs, applied to doubles or to Packs.
template <class F, class... Rest>
INLINE double apply(F f, double a, Rest... rest) {
  return f(Vec(a), Vec(rest)...).first();
}
template <class F, class... Rest>
INLINE Pack apply(F f, const Pack& a, const Rest&... rest) {
  return by_parts(f, a, rest...);
}

template <class T>
INLINE double& lane(T& value, Size k) {
  return reinterpret_cast<double*>(&value)[k];
}
template <class T>
INLINE double lane(const T& value, Size k) {
  return reinterpret_cast<const double*>(&value)[k];
}

// A bit for each lane.
INLINE unsigned lanes_equal(double value, double wanted) { return value == wanted; }
INLINE unsigned lanes_equal(const Pack& values, double wanted) {
  unsigned lanes = 0;
  UNROLLED for (Size k = 0; k < kParts; ++k) lanes |= (values.part[k] == wanted).mask()
                                                      << k * kStep;
  return lanes;
}

// Lane by lane, one value where the key is `wanted` and another elsewhere.
INLINE double where(double key, double wanted, double chosen, double other) {
  return key == wanted ? chosen : other;
}
INLINE Pack where(const Pack& keys, double wanted, const Pack& chosen, const Pack& other) {
  return apply([=](Vec key, Vec a, Vec b) { return xsimd::select(key == wanted, a, b); }, keys,
               chosen, other);
}

// f(value) for each value that some lane has.
template <class T, class F>
INLINE void each_distinct(const T& values, const F& f) {
  for (unsigned left = (1u << kWidth<T>)-1; left;) {
    const double value = lane(values, __builtin_ctz(left));
    left &= (left - 1) & ~lanes_equal(values, value), f(value);
  }
}

// Memory is padded, so a load may run past the end of an array.
INLINE Pack load(const double* from) {
  Pack pack;
  UNROLLED for (Size k = 0; k < kParts; ++k) pack.part[k] = Vec::load_unaligned(from + k * kStep);
  return pack;
}

INLINE void store(double* to, const Pack& pack) {
  UNROLLED for (Size k = 0; k < kParts; ++k) pack.part[k].store_unaligned(to + k * kStep);
}

// Reading the lanes where they lie would keep the pack out of the registers.
INLINE std::array<double, kLanes> lanes_of(const Pack& pack) {
  std::array<double, kLanes> all;
  return store(all.data(), pack), all;
}

// One lane in all of them.
INLINE Pack spread(const Pack& pack, Size k) {
#ifdef __AVX512F__
  return by_parts([=](Vec v) { return _mm512_permutexvar_pd(_mm512_set1_epi64(k), v); }, pack);
#else
  return lanes_of(pack)[k];
#endif
}

// The first `count` lanes of one pack, for a count of at most eight, and the rest of another.
INLINE Pack first_of(Size count, const Pack& chosen, const Pack& other) {
  static constexpr double kPlaces[] = {0, 1, 2, 3, 4, 5, 6, 7};
  const Vec limit(static_cast<double>(count));
  return by_parts([&](Vec place, Vec a, Vec b) { return xsimd::select(place < limit, a, b); },
                  load(kPlaces), chosen, other);
}

#ifdef __AVX512F__
INLINE Pack load_first(Size count, const double* from) {
  Pack pack;
  pack.part[0] = _mm512_maskz_loadu_pd((1u << count) - 1, from);
  return pack;
}
INLINE void store_first(Size count, double* to, const Pack& pack) {
  _mm512_mask_storeu_pd(to, (1u << count) - 1, pack.part[0]);
}
#else
INLINE Pack load_first(Size count, const double* from) { return first_of(count, load(from), 0); }
INLINE void store_first(Size count, double* to, const Pack& pack) {
  if (count == kLanes) return store(to, pack);
  const auto all = lanes_of(pack);
  UNROLLED for (Size k = 0; k < kLanes - 1; ++k) if (k < count) to[k] = all[k];
}
#endif

// f over all lanes: the two halves, then the halves of that, and so on.
template <class F>
INLINE double across(const F& f, Pack p) {
  UNROLLED for (Size parts = kParts / 2; parts; parts /= 2)
      UNROLLED for (Size k = 0; k < parts; ++k) {
    p.part[k] = f(p.part[k], p.part[k + parts]);
  }
  Vec v = p.part[0];
#ifdef __AVX512F__
  v = f(v, _mm512_shuffle_f64x2(v, v, 0x4E)), v = f(v, _mm512_permutex_pd(v, 0x4E));
  return f(v, _mm512_permute_pd(v, 1)).first();
#elif defined(__AVX__)
  v = f(v, _mm256_permute2f128_pd(v, v, 1));
  return f(v, _mm256_permute_pd(v, 1)).first();
#else
  static_assert(kStep == 2);
  return f(v, Vec(v.get(1))).first();
#endif
}

INLINE double total(const Pack& p) {
  return across([](Vec a, Vec b) { return a + b; }, p);
}

// The doubles of `n` values, eight at a time: get(i) gives those from the ith on.
template <class T, class Get>
INLINE void write(Size n, T* values, const Get& get) {
  double* const to = reinterpret_cast<double*>(values);
  Size i = 0;
  for (n *= kWidth<T>; i + kLanes <= n; i += kLanes) store(to + i, get(i));
  if (i < n) store_first(n - i, to + i, get(i));
}

template <class T>
INLINE void copy(Size n, const T* from, T* to) {
  constexpr Size kShort = 128;  // doubles, for which a call takes longer than a loop
  if (n == 1) {
    *to = *from;
  } else if (n * kWidth<T> <= kShort) {
    write(n, to, [=](Size i) { return load(reinterpret_cast<const double*>(from) + i); });
  } else {
    std::memmove(static_cast<void*>(to), from, n * sizeof(T));
  }
}

template <class T>
INLINE void clear(Size n, T* x) {
  std::memset(static_cast<void*>(x), 0, n * sizeof(T));
}

INLINE double dot(Size n, const double* a, const double* b) {
  Pack sums[4] = {0, 0, 0, 0};
  const auto add = [&](Size k, Size i) {
    sums[k] = add_product(sums[k], load(a + i), load(b + i));
  };
  Size i = 0;
  for (; i + 4 * kLanes <= n; i += 4 * kLanes)
    UNROLLED for (Size k = 0; k < 4; ++k) add(k, i + k * kLanes);
  UNROLLED for (Size k = 0; k < 3; ++k) if (i + kLanes <= n) add(k, i), i += kLanes;
  sums[3] = add_product(sums[3], load_first(n - i, a + i), load_first(n - i, b + i));
  return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

INLINE Pack dot(Size n, const Pack* a, const Pack* b) {
  Pack even = 0, odd = 0;
  for (Size i = 1; i < n; i += 2) {
    even = add_product(even, a[i - 1], b[i - 1]);
    odd = add_product(odd, a[i], b[i]);
  }
  return even + (n % 2 ? add_product(odd, a[n - 1], b[n - 1]) : odd);
}

// y -= scale x.
INLINE void subtract(Size n, double scale, const double* x, double* y) {
  Size i = 0;
  for (; i + kLanes <= n; i += kLanes)
    store(y + i, subtract_product(load(y + i), scale, load(x + i)));
  for (; kParts > 1 && i < n; ++i) y[i] = subtract_product(y[i], scale, x[i]);
  if (const Size rest = n - i)
    store_first(rest, y + i,
                subtract_product(load_first(rest, y + i), scale, load_first(rest, x + i)));
}

INLINE void subtract(Size n, Pack scale, const Pack* x, Pack* y) {
  for (Size i = 0; i < n; ++i) y[i] = subtract_product(y[i], scale, x[i]);
}

// y = scale x.
template <class T>
INLINE void multiply(Size n, T scale, const T* x, T* y) {
  write(n, y, [=](Size i) { return scale * load(reinterpret_cast<const double*>(x) + i); });
}

}  // namespace engine
