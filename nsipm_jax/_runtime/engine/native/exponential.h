// The exponential and the logarithm of a vector, to a rounding error or two.
#pragma once

#include "vectors.h"

namespace engine {

__attribute__((noinline)) inline Vec one_by_one(double (*f)(double, double), Vec a, Vec b) {
  double x[kStep], y[kStep];
  a.store_unaligned(x), b.store_unaligned(y);
  for (Size k = 0; k < kStep; ++k) x[k] = f(x[k], y[k]);
  return Vec::load_unaligned(x);
}

#ifdef __AVX512F__  // which can hold a table in two registers, and so needs no division

// Adding it rounds to sixteenths, and leaves their count in the last bits.
constexpr double kShift = 0x1.8p48;
constexpr double kLog2 = 0x1.62e42fefa39efp-1, kRestOfLog2 = 0x1.abc9e3b39803fp-56;

struct Sixteenths {
  double values[16];

  explicit Sixteenths(double (*f)(int)) {
    for (int k = 0; k < 16; ++k) values[k] = f(k);
  }
  INLINE Vec at(Vec shifted) const {
    return _mm512_permutex2var_pd(Vec::load_unaligned(values), _mm512_castpd_si512(shifted),
                                  Vec::load_unaligned(values + 8));
  }
};

inline const Sixteenths kPowersOfTwo([](int k) { return std::exp2(k / 16.); });
inline const Sixteenths kLogarithms([](int k) { return std::log((k < 8 ? k + 16 : k) / 16.); });

INLINE Vec exponential(Vec a) {
  const Vec x = _mm512_min_pd(Vec(750), _mm512_max_pd(Vec(-750), a));  // a NaN passes
  const Vec shifted = xsimd::fma(x, Vec(1 / kLog2), Vec(kShift)), k = shifted - kShift;
  const Vec r = xsimd::fnma(k, Vec(kRestOfLog2), xsimd::fnma(k, Vec(kLog2), x));
  Vec sum(1. / 5040);
  for (const double term : {1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1.})
    sum = xsimd::fma(sum, r, Vec(term));
  const Vec power = kPowersOfTwo.at(shifted);
  return _mm512_scalef_pd(xsimd::fma(power, sum * r, power), k);
}

// Of 2^e (1 + t) / c, where c is in sixteenths.
INLINE Vec logarithm(Vec x) {
  const Vec m = xsimd::abs(Vec(_mm512_getmant_pd(x, _MM_MANT_NORM_p75_1p5, _MM_MANT_SIGN_nan)));
  const Vec e = Vec(_mm512_getexp_pd(x)) - Vec(_mm512_getexp_pd(m));
  const Vec shifted = Vec(_mm512_rcp14_pd(m)) + kShift;
  const Vec t = xsimd::fms(m, shifted - kShift, Vec(1)), square = t * t;
  Vec even(-1. / 12), odd(1. / 11);
  UNROLLED for (int k = 10; k >= 2; k -= 2) even = xsimd::fma(even, square, Vec(-1. / k));
  UNROLLED for (int k = 9; k >= 3; k -= 2) odd = xsimd::fma(odd, square, Vec(1. / k));
  const Vec series = xsimd::fma(xsimd::fma(odd, t, even), square, t);
  return xsimd::fms(e, Vec(kLog2), kLogarithms.at(shifted)) + series;
}

#else

// xsimd's own overflows a little early, so the upper end of the range goes by the C library.
INLINE Vec exponential(Vec a) {
  constexpr double kLargest = 709;
  if (!xsimd::any(a > kLargest)) return xsimd::exp(a);
  const Vec late = one_by_one([](double x, double) { return std::exp(x); }, a, a);
  return xsimd::select(a > kLargest, late, xsimd::exp(a));
}

INLINE Vec logarithm(Vec x) { return xsimd::select(x == kInfinity, x, xsimd::log(x)); }

#endif

}  // namespace engine
