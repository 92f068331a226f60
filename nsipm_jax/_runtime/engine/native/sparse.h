// The sparse LDL', with a dense trailing block that is called the top. Columns are kept as those of
// L D, with the inverse of each pivot in its place. _linalg/multifrontal.py is the form for XLA.
#pragma once

#include "dense.h"
#include "plan.h"
#include "reductions.h"

namespace engine {

// Each term of a pivot moves it away from zero by this share, so that rounding keeps its sign and
// cannot absorb its shift.
constexpr double kMargin = 8 * std::numeric_limits<double>::epsilon();
constexpr Size kWidest = Supernodes::kWidest;

template <class T>
INLINE Pack load_from(const T* from) {
  return load(reinterpret_cast<const double*>(from));
}
template <class T>
INLINE void store_to(T* to, const Pack& pack) {
  store(reinterpret_cast<double*>(to), pack);
}

template <class T>
struct Columns {
  static constexpr Size kEach = kLanes / kWidth<T>;  // entries in a pack

  const T* first;
  Size count, stride;

  Columns from(Size row) const { return {first + row, count, stride}; }

  // For each r, to[r * gap + i] = the sum of weights[k * spacing + r] column_k[i]. It writes on
  // past `length`.
  template <Size rows>
  INLINE void combine(Size length, const T* weights, Size spacing, T* to, Size gap) const {
    constexpr Size kPacks = kParts == 1 || rows < 4 ? 2 : 1;
    for (Size i = 0; i < length; i += kPacks * kEach) {
      Pack sums[rows * kPacks];
      UNROLLED for (Pack& sum : sums) sum = 0;
      for (Size k = 0; k < count; ++k) UNROLLED for (Size e = 0; e < rows * kPacks; ++e) {
          const Pack part = load_from(first + k * stride + i + e % kPacks * kEach);
          sums[e] = add_product(sums[e], weights[k * spacing + e / kPacks], part);
        }
      UNROLLED for (Size e = 0; e < rows * kPacks; ++e) {
        store_to(to + e / kPacks * gap + i + e % kPacks * kEach, sums[e]);
      }
    }
  }

  // to[k] = column_k' x. It may write on to a multiple of eight.
  INLINE void dots(Size length, const T* x, T* to) const {
    if constexpr (kIsSingle<T>) return by_dots(count, length, {first, stride, 1}, x, to);
    for (Size k = 0; k < count; ++k) to[k] = dot(length, first + k * stride, x);
  }
};

// What one thread does of a factorisation.
template <class T>
class Factoring {
 public:
  struct Arrays {
    T *values, *pivots;  // those are given by node before any is moved to its floor, if wanted
    const T *entries, *diagonal, *floors;
  };

  Factoring(const Plan& plan, const Arrays& arrays)
      : plan(plan), arrays(arrays), values(arrays.values), gap(plan.tallest + 2 * kLanes) {}

  void run(const Plan::Job& job) {
    clear(job.cleared.size(), values + job.cleared.first);
    for (const auto [to, from] : job.entries.of(plan.entries)) values[to] += arrays.entries[from];
    for (const auto [to, from] : job.additions.of(plan.additions)) values[to] += values[from];
    if (job.thin != Supernodes::kNone) factor_thin(plan.tasks[job.thin]);
    if (!job.steps.size()) return;
    const Size room = std::min(kWidest, plan.tallest + 2) * gap;
    weights = scratch.reserve<T>(kWidest * (kWidest + 3) + room + kWidest * gap + plan.n + gap);
    terms = weights + kWidest * kWidest, sizes = terms + kWidest, inverses = sizes + kWidest;
    sums = inverses + kWidest, packed = sums + room;
    places = reinterpret_cast<Word*>(packed + kWidest * gap), place = places + gap;
    for (const Plan::Step& step : job.steps.of(plan.steps)) {
      const Block& block = plan.supernodes[step.target];
      target = values + block.values, stride = block.stride, height = block.width + block.border;
      clear(block.width, terms);
      if (step.updates.size()) gather(block, step.updates.of(plan.updates));
      if (step.factors) factor_columns(block.first, 0, block.width);
      for (Size j = 0; !step.factors && j < block.width; ++j) add_margin(block.first, j);
    }
  }

 private:
  static constexpr Size kLeastForBlas = 20000, kFewestForBlas = 12;  // products; terms and columns

  // The pivot has the sign of its floor, and at least its size. Gives its inverse.
  INLINE T invert(Size j, T& entry) const {
    const Word node = plan.node[j];
    const T pivot = entry + arrays.diagonal[node], floor = arrays.floors[node];
    if (arrays.pivots) arrays.pivots[node] = pivot;
    return entry = 1 / with_sign(maximum(size_of(pivot), size_of(floor)), floor);
  }

  void factor_thin(const Plan::Task& task) const {
    T *const all = values, *column = all + task.values;
    const Word* targets = plan.targets.data() + task.targets;
    Size j = task.columns.first;
    clear(task.value_copies.size(), all + task.value_copies.first);
    for (const Plan::Group& group : task.groups.of(plan.groups))
      with_length(group.length, [&](auto length) __attribute__((always_inline)) {
        for (const Size last = j + group.count; j < last; ++j, column += 1 + length) {
          static constexpr double kShares[] = {1 + kMargin, 1 - kMargin};
          const T over = invert(j, *column);
          for (Size i = 1; i <= length; ++i) {
            const T entry = column[i], factor = entry * over;
            T& pivot = all[*targets >> 1];
            pivot = subtract_product(pivot, entry * kShares[*targets++ & 1], factor);
            for (Size below = i + 1; below <= length; ++below, ++targets)
              all[*targets] = subtract_product(all[*targets], factor, column[below]);
          }
        }
      });
  }

  void gather(const Block& block, Span<Plan::Update> updates) {
    std::iota(place + block.first, place + block.first + block.width, 0);
    for (Size i = 0; i < block.border; ++i)
      place[plan.original(plan.row[block.rows + i])] = block.width + i;
    Size depth = 0;
    const auto flush = [&] {
      subtract_products({packed, std::exchange(depth, 0), gap}, inverses, 1, height, block.width,
                        0);
    };
    for (const Plan::Update& update : updates) {
      const Block& source = plan.supernodes[update.source];
      const Size length = source.border - update.row, diagonal = source.stride + 1;
      const T* pivots = values + source.values;
      const Columns<T> columns{pivots + source.width + update.row, source.width, source.stride};
      const Word* rows = plan.row.data() + source.rows + update.row;
      const Size first = place[plan.original(*rows)];
      const bool is_run = place[plan.original(rows[length - 1])] == first + length - 1;
      for (Size i = 0; !is_run && i < length; ++i) places[i] = place[plan.original(rows[i])];
      if (!update.is_packed) {
        subtract_products(columns, pivots, diagonal, length, update.count, is_run ? first : -1);
        continue;
      }
      for (Size k = 0; k < columns.count; ++k) {
        const T* from = columns.first + k * columns.stride;
        T* __restrict to = packed + depth * gap;
        if (length < height) clear(height, to);
        if (is_run) copy(length, from, to + first);
        for (Size i = 0; !is_run && i < length; ++i) to[places[i]] = from[i];
        inverses[depth] = pivots[k * diagonal];
        if (++depth == kWidest) flush();
      }
    }
    if (depth) flush();
  }

  // Subtracts the first `count` columns of A D^-1 A' from the target. The rows of A are the
  // target's from `first` on, or if that is negative those at `places`.
  void subtract_products(Columns<T> a, const T* over, Size spacing, Size length, Size count,
                         Size first) const {
    const auto subtract_column = [&](Size j, T scale, const T* sum) __attribute__((always_inline)) {
      if (first >= 0)
        return subtract(length - j, scale, sum + j, target + (first + j) * (stride + 1));
      T* __restrict column = target + places[j] * stride;
#pragma GCC unroll 4
      for (Size i = j; i < length; ++i)
        column[places[i]] = subtract_product(column[places[i]], scale, sum[i]);
    };
    if (a.count == 1) {
      for (Size j = 0; j < count; ++j) {
        const T weight = a.first[j] * *over;
        terms[first < 0 ? places[j] : first + j] += size_of(weight * a.first[j]);
        subtract_column(j, weight, a.first);
      }
      return;
    }
    for (Size j = 0; j < count; j += a.kEach) {
      Pack size = 0;
      for (Size k = 0; k < a.count; ++k) {
        const Pack entries = load_from(a.first + k * a.stride + j),
                   own = entries * over[k * spacing];
        store_to(weights + k * kWidest + j, own), size += size_of(own * entries);
      }
      store_to(sizes + j, size);
    }
    for (Size j = 0; j < count; ++j) terms[first < 0 ? places[j] : first + j] += sizes[j];
    if constexpr (kIsSingle<T>) {
      if (std::min(a.count, count) >= kFewestForBlas && a.count * count * length >= kLeastForBlas &&
          length >= 2 * count) {
        const Matrix<const double> left{weights, 1, kWidest}, right{a.first, a.stride, 1};
        if (first >= 0)
          return by_blas(count, length, a.count, -1, left, right, 1,
                         {target + first * (stride + 1), stride, 1});
        by_blas(count, length, a.count, 1, left, right, 0, {sums, gap, 1});
        for (Size j = 0; j < count; ++j) subtract_column(j, 1, sums + j * gap);
        return;
      }
    }
    Size j = 0;
    const auto some_columns = [&](auto at_once) {
      for (constexpr Size kRows = decltype(at_once)::value; j + kRows <= count; j += kRows) {
        a.from(j).template combine<kRows>(length - j, weights + j, kWidest, sums + j, gap);
        for (Size r = 0; r < kRows; ++r) subtract_column(j + r, 1, sums + r * gap);
      }
    };
    some_columns(std::integral_constant<Size, 4>());
    some_columns(std::integral_constant<Size, 2>());
    some_columns(std::integral_constant<Size, 1>());
  }

  INLINE void add_margin(Size first, Size j) const {
    target[j * (stride + 1)] += with_sign(kMargin * terms[j], arrays.floors[plan.node[first + j]]);
  }

  void factor_columns(Size first, Size from, Size to) const {
    T* const pivot = target + from * (stride + 1);
    if (to - from == 1) return add_margin(first, from), void(invert(first + from, *pivot));
    const Size half = to - from > 4 ? (to - from + 7) / 8 * 4 : (to - from) / 2,
               middle = from + half;
    factor_columns(first, from, middle);
    subtract_products({pivot + half, half, stride}, pivot, stride + 1, height - middle, to - middle,
                      middle);
    factor_columns(first, middle, to);
  }

  const Plan& plan;
  const Arrays arrays;
  T* const values;
  const Size gap;  // between the columns of `sums` and of `packed`
  T *weights, *sums, *packed, *inverses, *sizes;
  T *target, *terms;  // the supernode at hand, and the sizes of what its pivots have lost
  Size stride, height;
  Word *place, *places;  // in it, of each row and of an update's rows
};

// What one thread does of a solve.
template <class T>
class Solving {
 public:
  Solving(const Plan& plan, const T* values, const T* rhs, T* x, T* result)
      : plan(plan),
        values(values),
        rhs(rhs),
        x(x),
        result(result),
        sums(scratch.reserve<T>(plan.tallest + 2 * kWidest)) {}

  // Thin columns fetch their own entries of the right-hand side, and deliver their own results,
  // while they wait for each other.
  void enter(const Plan::Task& task) const {
    clear(task.thin_end.column - task.columns.first, x + task.columns.first);
    for (Size j = task.thin_end.column; j < task.columns.last; ++j) x[j] = rhs[plan.node[j]];
    for (const auto [to, from] : task.row_additions.of(plan.row_additions)) x[to] += x[from];
  }

  void leave(const Plan::Task& task) const {
    for (Size j = task.thin_end.column; j < task.columns.last; ++j) result[plan.node[j]] = x[j];
  }

  void forward(const Plan::Task& task) const {
    T* __restrict const y = x;
    clear(task.row_copies.size(), y + task.row_copies.first);
    const T *column = values + task.values, *const given = rhs;
    const Word *rows = plan.row.data() + task.rows, *const node = plan.node.data();
    Size j = task.columns.first;
    for (const Plan::Group& group : task.groups.of(plan.groups))
      with_length(group.length, [&](auto length) __attribute__((always_inline)) {
        for (const Size last = j + group.count; j < last;
             ++j, column += 1 + length, rows += length) {
          const T known = y[j] = (y[j] + given[node[j]]) * *column;
          for (Size i = 0; i < length; ++i)
            y[rows[i]] = subtract_product(y[rows[i]], column[1 + i], known);
        }
      });
    for (const Block& b : task.supernodes.of(plan.supernodes)) {
      T* const own = y + b.first;
      const Columns<T> all{values + b.values, b.width, b.stride};
      for (Size first = 0, last; first < b.width; first = last) {
        last = std::min<Size>(first + kLanes, b.width);
        for (Size k = first; k < last; ++k) {
          const T *entries = all.first + k * b.stride, known = own[k] *= entries[k];
          for (Size i = k + 1; i < last; ++i) own[i] = subtract_product(own[i], entries[i], known);
        }
        const Columns<T> some{all.first + first * b.stride + last, last - first, b.stride};
        some.template combine<1>(b.width - last, own + first, 1, sums, 0);
        subtract(b.width - last, 1, sums, own + last);
      }
      if (b.width > 1) all.from(b.width).template combine<1>(b.border, own, 1, sums, 0);
      const T scale = b.width > 1 ? T(1) : *own, *terms = b.width > 1 ? sums : all.first + 1;
      rows = plan.row.data() + b.rows;
#pragma GCC unroll 4
      for (Size i = 0; i < b.border; ++i)
        y[rows[i]] = subtract_product(y[rows[i]], scale, terms[i]);
    }
  }

  void backward(const Plan::Task& task) const {
    T* __restrict const y = x, * const dots = sums + plan.tallest + kLanes;
    for (Size i = task.row_copies.first; i < task.row_copies.last; ++i) y[i] = y[plan.original(i)];
    const Span<Block> supernodes = task.supernodes.of(plan.supernodes);
    for (const Block* b = supernodes.last; b > supernodes.first;) {
      --b;
      T* const own = y + b->first;
      const Word* rows = plan.row.data() + b->rows;
      const Columns<T> all{values + b->values, b->width, b->stride};
      if (b->width == 1) {
        const auto term = [=](Size i) { return all.first[1 + i] * y[rows[i]]; };
        *own = subtract_product(*own, *all.first, combined<Sum, T>(b->border, term));
        continue;
      }
#pragma GCC unroll 4
      for (Size i = 0; i < b->border; ++i) sums[b->width + i] = y[rows[i]];
      for (Size last = b->width, first; last > 0; last = first) {
        first = (last - 1) / kLanes * kLanes;
        const Columns<T> some{all.first + first * b->stride + last, last - first, b->stride};
        some.dots(b->stride - last, sums + last, dots + first);
        for (Size k = last; k-- > first;) {
          const T* entries = all.first + k * b->stride;
          T sum = dots[k];
          for (Size i = last; --i > k;) sum = add_product(sum, entries[i], own[i]);
          sums[k] = own[k] = subtract_product(own[k], entries[k], sum);
        }
      }
    }
    const Span<Plan::Group> groups = task.groups.of(plan.groups);
    const T* column = values + task.thin_end.values;
    const Word *rows = plan.row.data() + task.thin_end.rows, *const node = plan.node.data();
    T* const found = result;
    Size j = task.thin_end.column;
    for (const Plan::Group* group = groups.last; group > groups.first;) {
      --group;
      with_length(group->length, [&](auto length) __attribute__((always_inline)) {
        for (const Size first = j - group->count; j > first;) {
          --j, column -= 1 + length, rows -= length;
          T sum = 0;
          for (Size i = length; i--;) sum = add_product(sum, column[1 + i], y[rows[i]]);
          found[node[j]] = y[j] = subtract_product(y[j], *column, sum);
        }
      });
    }
  }

 private:
  const Plan& plan;
  const T *const values, *const rhs;
  T *const x, *const result, *const sums;
};

// The result is the factors, and then the pivots if the top is to be left as it is.
template <class T>
void factor_ldl(Operands o) {
  T* const values = o.array<T>();
  const T *entries = o.array<T>(), *diagonal = o.array<T>(), *floors = o.array<T>();
  const Plan& plan = o.plan();
  const bool factors_top = o.number();
  const typename Factoring<T>::Arrays arrays{values, factors_top ? nullptr : values + plan.size,
                                             entries, diagonal, floors};
  Team& team = o.machine.team;
  for (const Range& round : plan.rounds)
    team.share(round.size(),
               [&](Size k) { Factoring<T>(plan, arrays).run(plan.jobs[round.first + k]); });

  const Size top = plan.top;
  T *const square = values + plan.square, *const order = square + top * top;
  for (Size j = 0; j < top; ++j) square[j * (top + 1)] += diagonal[plan.node[plan.n - top + j]];
  mirror(top, square);
  if (!factors_top) return;
  if constexpr (kIsSingle<T>)
    if (top > kLargeTop && symmetric_lu(team, top, square)) return std::iota(order, order + top, 0);
  T* const swaps = workspace.reserve<T>(top);
  lu_of(team, top, square, square, swaps), order_after(top, swaps, order);
}

template <class T>
void solve_ldl(Operands o) {
  T* const result = o.array<T>();
  const T *values = o.array<T>(), *rhs = o.array<T>();
  const Plan& plan = o.plan();
  const Size top = plan.top, length = plan.n + plan.origin.size();
  Team& team = o.machine.team;
  T *const x = workspace.reserve<T>(length + top), *const y = x + plan.n - top,
           *const given = x + length;
  for (const Range& stage : plan.stages)
    team.share(stage.size(), [&](Size k) {
      const Solving<T> solving(plan, values, rhs, x, result);
      solving.enter(plan.tasks[stage.first + k]), solving.forward(plan.tasks[stage.first + k]);
    });

  const T *const square = values + plan.square, *const order = square + top * top;
  Solving<T>(plan, values, rhs, x, result).enter(plan.tasks.back());
  copy(top, y, given);
  for (Size i = 0; i < top; ++i)
    each_distinct(order[i], [=](double from) {
      if (from >= 0 && from < top) y[i] = where(order[i], from, given[Size(from)], y[i]);
    });
  solve_lu(team, top, square, y);
  Solving<T>(plan, values, rhs, x, result).leave(plan.tasks.back());

  for (auto stage = plan.stages.rbegin(); stage != plan.stages.rend(); ++stage)
    team.share(stage->size(), [&](Size k) {
      const Solving<T> solving(plan, values, rhs, x, result);
      solving.backward(plan.tasks[stage->first + k]), solving.leave(plan.tasks[stage->first + k]);
    });
}

}  // namespace engine
