// Instructions that move numbers and compute nothing.
#pragma once

#include <numeric>
#include <vector>

#include "machine.h"

namespace engine {

// The nearest value of that type.
template <class Stored>
INLINE Stored as_stored(double x) {
  using Limits = std::numeric_limits<Stored>;
  if constexpr (std::is_floating_point_v<Stored>) return x;
  return x >= double(Limits::max())  ? Limits::max()
         : x > double(Limits::min()) ? Stored(x)
                                     : Limits::min();
}

// f(the item's part of the buffer, in its own type).
template <class F>
INLINE void typed(const Buffer& buffer, Size offset, const F& f) {
  void* const data = buffer.data;
  switch (buffer.type) {
    case XLA_FFI_DataType_F64:
      return f(static_cast<double*>(data) + offset);
    case XLA_FFI_DataType_F32:
      return f(static_cast<float*>(data) + offset);
    case XLA_FFI_DataType_S64:
      return f(static_cast<std::int64_t*>(data) + offset);
    case XLA_FFI_DataType_S32:
      return f(static_cast<std::int32_t*>(data) + offset);
    case XLA_FFI_DataType_U32:
      return f(static_cast<std::uint32_t*>(data) + offset);
    default:
      return f(static_cast<bool*>(data) + offset);
  }
}

// Lanes past the end of the batch repeat its last item.
template <class T>
void argument(Operands o) {
  T* to = o.array<T>();
  const Size index = o.number(), n = o.number();
  const Machine& m = o.machine;
  for (Size k = 0; k < kWidth<T>; ++k)
    typed(m.call.arguments[index], (m.item + std::min(k, m.items - 1)) * n, [=](auto* from) {
      if constexpr (std::is_same_v<decltype(from), T*>) return void(std::copy_n(from, n, to));
      for (Size i = 0; i < n; ++i) lane(to[i], k) = static_cast<double>(from[i]);
    });
}

template <class T>
void result(Operands o) {
  const T* from = o.array<T>();
  const Size index = o.number(), n = o.number();
  const Machine& m = o.machine;
  for (Size k = 0; k < m.items; ++k)
    typed(m.call.results[index], (m.item + k) * n, [=](auto* to) {
      using Stored = std::remove_pointer_t<decltype(to)>;
      if constexpr (std::is_same_v<Stored, T>) return void(std::copy_n(from, n, to));
      for (Size i = 0; i < n; ++i) to[i] = as_stored<Stored>(lane(from[i], k));
    });
}

template <class T>
void constant(Operands o) {
  double* to = o.array<double>();
  const Word* from = o.table();
  std::memcpy(to, from, o.number() * sizeof(double));
}

// The same from a table of indices or of truth values.
template <class T>
void small_constant(Operands o) {
  double* to = o.array<double>();
  const Word* from = o.table();
  std::copy_n(from, o.number(), to);
}

// Each number eight times.
template <class T>
INLINE void widen(Operands o) {
  Pack* to = o.array<Pack>();
  const double* from = o.array<double>();
  for (Size i = 0, n = o.number(); i < n; ++i) to[i] = from[i];
}

// The threads that will read a long array each copy their own part of it.
template <class T>
INLINE void copy(Team& team, Size n, const T* from, T* to) {
  in_pieces(team, n, n, kLanes,
            [=](Size first, Size last) { copy(last - first, from + first, to + first); });
}

template <class T>
INLINE void copies(Operands o) {
  for (Size count = o.number(); count--;) {
    T* to = o.array<T>();
    const T* from = o.array<T>();
    copy(o.machine.team, o.number(), from, to);
  }
}

// Copies that spare the lanes which have left the loop, or took another branch.
template <class T>
void commit(Operands o) {
  if constexpr (!kIsSingle<T>) {
    if (o.machine.lanes.kept) {
      Vec::batch_bool_type kept[kParts];
      UNROLLED for (Size k = 0; k < kParts; ++k) {
        kept[k] = kept[k].from_mask(o.machine.lanes.kept >> k * kStep & ((1u << kStep) - 1));
      }
      for (Size count = o.number(); count--;) {
        Pack* to = o.array<Pack>();
        const Pack* from = o.array<Pack>();
        for (Size i = 0, n = o.number(); i < n; ++i) UNROLLED for (Size k = 0; k < kParts; ++k) {
            to[i].part[k] = xsimd::select(kept[k], to[i].part[k], from[i].part[k]);
          }
      }
      return;
    }
  }
  copies<T>(o);
}

// Keeps a value for the next run, and notes whether it differs from that of the last.
template <class T>
void steady(Operands o) {
  T* kept = o.array<T>();
  const T* now = o.array<T>();
  const Size n = o.number();
  bool& is_stale = o.machine.is_stale;
  if ((is_stale = is_stale || std::memcmp(kept, now, n * sizeof(T)))) copy(n, now, kept);
}

// Two matrices side by side.
template <class T>
void beside(Operands o) {
  T* to = o.array<T>();
  const T *left = o.array<T>(), *right = o.array<T>();
  const Size rows = o.number(), a = o.number(), b = o.number();
  for (Size i = 0; i < rows; ++i, to += a + b)
    copy(a, left + i * a, to), copy(b, right + i * b, to + a);
}

// A copy of a view of three axes.
template <class T>
void strided(Operands o) {
  T* to = o.array<T>();
  const T* from = o.array<T>();
  from += o.number();
  const Size outer = o.number(), middle = o.number(), inner = o.number();
  const Size a = o.signed_number(), b = o.signed_number(), c = o.signed_number();
  // A transposition goes in strips, so that each line of the cache is read only once.
  const Size strip = c > 1 ? 64 : inner, rows = outer * middle;
  in_pieces(o.machine.team, rows, rows * inner * 2, kLanes, [=](Size first, Size last) {
    for (Size start = 0; start < inner; start += strip) {
      const Size length = std::min(strip, inner - start);
      for (Size r = first, i = r / middle, j = r % middle; r < last; ++r) {
        const T* row = from + i * a + j * b + start * c;
        T* target = to + r * inner + start;
        if (c == 0) {
          write(length, target, [value = Pack(*row)](Size) { return value; });
        } else if (c == 1) {
          copy(length, row, target);
        } else {
          for (Size k = 0; k < length; ++k) target[k] = row[k * c];
        }
        if (++j == middle) j = 0, ++i;
      }
    }
  });
}

// The indices were checked when the program was made.
template <class T>
void gather(Operands o) {
  T* __restrict to = o.array<T>();
  const T* from = o.array<T>();
  const Word* indices = o.table();
  const Size n = o.number();
  in_pieces(o.machine.team, n, n * 2, kLanes, [=](Size first, Size last) {
#pragma GCC unroll 4
    for (Size i = first; i < last; ++i) to[i] = from[indices[i]];
  });
}

// f(lane or -1 for all, start) for a run whose start is computed. A start that is out of
// range, as it can be in an idle lane, is given as -1.
template <class T, class F>
INLINE void at_each(const T& starts, Size last, const F& f) {
  const auto checked = [=](double x) { return x >= 0 && x <= last ? Size(x) : -1; };
  const bool agree = kIsSingle<T> || lanes_equal(starts, lane(starts, 0)) == (1u << kLanes) - 1;
  if (agree) return f(-1, checked(lane(starts, 0)));
  for (Size k = 0; k < kWidth<T>; ++k) f(k, checked(lane(starts, k)));
}

template <class T>
void take(Operands o) {
  T* to = o.array<T>();
  const T *from = o.array<T>(), *starts = o.array<T>();
  const Size size = o.number(), count = o.number(), run = o.number();
  in_pieces(o.machine.team, count, count * (run + 4), 1, [=](Size first, Size last) {
    if constexpr (kIsSingle<T>)
      for (; run == 1 && first < last; ++first)
        at_each(starts[first], size - 1, [=](Size, Size i) { to[first] = i < 0 ? 0 : from[i]; });
    for (Size j = first; j < last; ++j)
      at_each(starts[j], size - run, [=, to = to + j * run](Size k, Size start) {
        if (k < 0) return start < 0 ? clear(run, to) : copy(run, from + start, to);
        for (Size i = 0; i < run; ++i) lane(to[i], k) = start < 0 ? 0 : lane(from[start + i], k);
      });
  });
}

// The order that sorts each row by several keys: stable, and with NaN last.
template <class T>
void sort(Operands o) {
  T* order = o.array<T>();
  const T* keys = o.array<T>();
  const Size count = o.number(), rows = o.number(), n = o.number();
  std::vector<Word> places(n);
  for (Size row = 0; row < rows; ++row)
    for (Size k = 0; k < kWidth<T>; ++k) {
      std::iota(places.begin(), places.end(), row * n);
      std::sort(places.begin(), places.end(), [&](Word i, Word j) {
        for (const T* key = keys; key < keys + count * rows * n; key += rows * n) {
          const double a = lane(key[i], k), b = lane(key[j], k);
          if (a < b || (a == a && b != b)) return true;
          if (b < a || (a != a && b == b)) return false;
        }
        return i < j;
      });
      for (Size i = 0; i < n; ++i) lane(order[row * n + i], k) = places[i];
    }
}

}  // namespace engine
