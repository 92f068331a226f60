// The sparse LDL', level by level, from the tables of ldl.py. As on the CPU, columns are those of
// L D with the inverse of each pivot in its place, and the dense top follows at `square`.
#pragma once

#include "dense.h"
#include "reductions.h"

namespace engine {

constexpr double kMargin = 8 * 0x1p-52;  // as on the CPU

enum Entry { kOffDiagonal, kPivot, kOnTopsDiagonal };

// A head of the `Updates` goes on with its node and its `Entry`.
template <int square, int top, int size, bool factors_top, class Assembly, class Updates>
INLINE void factor_ldl(double* values, const double* entries, const double* diagonal,
                       const double* floors, const Word* table) {
  Assembly::template run<Sum>(
      table, [=](double total, auto, auto term) { return total + entries[term[0]]; },
      [=](auto head, double total) { values[head[0]] = total; });
  Updates::template run<Sum>(
      table,
      [=](double total, auto head, auto term) {
        const double product = values[term[0]] * values[term[2]] * values[term[1]];
        const double margin = head[3] == kOffDiagonal ? 0 : copysign(kMargin, floors[head[2]]);
        return total + fms(margin, fabs(product), product);
      },
      [=](auto head, double total) {
        double entry = values[head[0]] + total;
        if (head[3] != kOffDiagonal) entry += diagonal[head[2]];
        if (head[3] == kPivot) {
          const double floor = floors[head[2]];
          if (!factors_top) values[size + head[2]] = entry;
          entry = quotient(1, copysign(maximum(fabs(entry), fabs(floor)), floor));
        }
        values[head[0]] = entry;
      });
  if constexpr (top > 0) {
    double* const a = values + square;
    each(top * top, [=](unsigned e) {
      if (e % top < e / top) a[e] = a[e % top * top + e / top];
    });
    wait();
    if (factors_top) lu_of<top>(a, a + top * top, nullptr);
  }
}

// The unknowns stay in the order of their nodes. A head goes on with its pivot's place, if any.
template <int square, int top, int nodes, class Forward, class Backward>
INLINE void solve_ldl(double* x, const double* values, const double* rhs, const Word* table,
                      double* y) {
  const auto take = [=](double total, auto, auto term) {
    return fma(values[term[0]], x[term[1]], total);
  };
  Forward::template run<Sum>(table, take, [=](auto head, double total) {
    x[head[0]] = (rhs[head[0]] - total) * (head[3] == kPivot ? values[head[2]] : 1);
  });
  if constexpr (top > 0) {
    const double *const a = values + square, *const order = a + top * top;
    write<top>(y, [=](int i) {
      return order[i] >= 0 && order[i] < top ? x[table[nodes + int(order[i])]] : kNan;
    });
    Triangle<top, false, true, true>{a}.solve_together(y, y);
    Triangle<top, false, false, false>{a}.solve_together(y, y);
    each(top, [=](int i) { x[table[nodes + i]] = y[i]; }), wait();
  }
  Backward::template run<Sum>(table, take, [=](auto head, double total) {
    x[head[0]] = fnma(values[head[2]], total, x[head[0]]);
  });
}

}  // namespace engine
