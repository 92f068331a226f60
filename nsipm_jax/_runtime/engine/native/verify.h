// The check of a program when it is loaded: every address, length and index that an instruction
// will use. Only an index that is computed is left for the instruction itself to check.
#pragma once

#include <initializer_list>
#include <map>

#include "elementwise.h"
#include "format.h"
#include "plan.h"

namespace engine {

// What a program reads from one of the caller's buffers, or writes to it.
struct Transfer {
  bool is_result, is_for_each_item;
  Size index, count;
};

class Verifier {
 public:
  // It puts each plan's number in place of its table's offset.
  explicit Verifier(Words& words) : words_(words) {
    require(words.size() * sizeof(Word) >= sizeof(Header), "it is cut off");
    std::memcpy(&header_, words.data(), sizeof(Header));
    const auto [version, memory, lanes, shared, own, end, apart] = header_;
    require(version == kVersion, "it is for another version of the engine");
    require(lanes <= 1 || lanes == kLanes, "its batch has no such width");
    require(shared * sizeof(Word) == sizeof(Header) && shared <= own && own <= end &&
                end <= words.size(),
            "its code is out of place");
    require(apart <= memory, "its memory has no such part");
    code(shared, own, 0);
    is_own_ = true, width_ = std::max<Size>(lanes, 1);
    code(own, end, 0);
    require(memory <= 2 * furthest_ + kSpare, "it asks for memory that it does not use");
  }

  std::vector<std::shared_ptr<const Plan>> plans;
  std::vector<Transfer> transfers;

 private:
  // Lengths are doubles, whose products cannot overflow.
  using Length = double;
  static constexpr Length kSpare = 1 << 16, kMostRegisters = 1 << 20;
  static constexpr Length kLargestOrder = 20000;  // so that LAPACK's workspace can be counted
  static constexpr int kDeepest = 100, kLongTable = 50;

  Word& word() { return require(next_ < end_, "an instruction is cut off"), words_[next_++]; }
  Length number() { return word(); }
  Length signed_number() { return static_cast<std::int32_t>(word()); }
  Length positive() {
    const Length n = signed_number();
    return require(n > 0, "a length is not positive"), n;
  }
  Length order() {
    const Length n = positive();
    return require(n <= kLargestOrder, "a matrix is too large"), n;
  }
  static Length padded(Length n) { return std::ceil(n / kLanes) * kLanes; }

  void within_memory(Length address, Length doubles, Length padding = 0) {
    require(address >= 0 && address + doubles <= header_.memory + padding,
            "an array is out of range");
    furthest_ = std::max(furthest_, address + doubles);
  }

  // An array of that many values, of the lanes' own unless they share it.
  void array(Length address, Length count, bool is_shared = false) {
    const Size width = is_shared ? 1 : width_;
    within_memory(address, count * width);
    require(!count || Size(address) % width == 0, "an array is not aligned");
  }

  // The same for a view, whose axes are pairs of a length and a stride.
  void view(Length address, Length offset, std::initializer_list<std::pair<Length, Length>> axes,
            bool is_shared = false) {
    Length first = offset, last = offset;
    for (const auto& [length, stride] : axes) (stride < 0 ? first : last) += (length - 1) * stride;
    require(first >= 0, "a view is out of range"), array(address, last + 1, is_shared);
  }

  Span<Word> table(Length offset, Length count) const {
    require(offset >= header_.end && offset + count <= words_.size(), "a table is out of range");
    return {words_.data() + Size(offset), words_.data() + Size(offset + count)};
  }

  // One more than the largest entry. Many instructions share a table.
  Length bound(Span<Word> indices) {
    const auto largest = [&] {
      Word most = 0;
      for (Word index : indices) most = std::max(most, index);
      return indices.size() ? most + 1.0 : 0;
    };
    if (indices.size() < kLongTable) return largest();
    Length& known = bounds_[{indices.first, indices.last}];
    return known ? known : known = largest();
  }

  void code(Size first, Size last, int depth) {
    require(depth < kDeepest, "it is nested too deeply");
    while (first < last) {
      next_ = first, end_ = last;
      const Word name = word(), length = word();
      require(length >= 2 && length <= last - first, "an instruction is cut off");
      end_ = first += length, depth_ = depth;
      switch (static_cast<Instruction>(name)) {
#define CHECK(name)       \
  case Instruction::name: \
    name();               \
    break;
        INSTRUCTIONS(CHECK)
        default:
          require(false, "an instruction is unknown");
      }
      require(next_ == first, "an instruction has too many operands");
    }
  }

  void body() {
    const Size end = end_;
    code(next_, end, depth_ + 1), next_ = end;
  }
  void loop() { array(number(), 1), body(); }
  void branch() { array(number(), 1), number(), body(); }
  void if_stale() { body(); }
  void is_ahead() { array(number(), 1), array(number(), 1); }
  void read_clock() {
    array(number(), 1);
    next_ = end_;  // the rest is what it waits for, which it does not read
  }

  void print() {
    const Length given = number(), offset = number();
    array(given, positive());
    const Span<Word> rest = table(offset, std::max(words_.size() - offset, 1.0));
    require(std::memchr(rest.first, 0, rest.size() * sizeof(Word)), "a text has no end");
  }

  // A register lies in a file of that size, or if there is none in memory.
  void steps(Length n, Length strip, Length file) {
    const auto moving = [&](Word operand) {
      if (operand & 1 || file < 0) return within_memory(operand >> 1, padded(n), kLanes);
      require((operand >> 1) + strip <= file, "a register is out of range");
    };
    for (Word kernel; (kernel = word()) != kEndOfChain;) {
      require(kernel < kKernels.size(), "an operation is unknown");
      const Size kind = kernel == kCopyExactly ? 0 : kernel - kFirstOperation;
      const Size variant = kind % kVariants;
      for (Size k = -1; k < kArities[kind / kVariants]; ++k) {
        if (variant == kScalar) {
          within_memory(number(), 1);
        } else {
          k >= 0 && variant >> k & 1 ? within_memory(number(), kLanes) : moving(word());
        }
      }
    }
  }
  void chain() { steps(positive(), 0, -1); }
  void strips() {
    const Length n = positive(), strip = positive(), file = strip * number();
    require(padded(strip) == strip && file + strip < kMostRegisters, "a strip has no such length");
    positive(), within_memory(0, n), steps(n, strip, file);
  }

  void transfer(bool is_result) {
    const Length address = number(), index = number(), n = number();
    array(address, n), transfers.push_back({is_result, is_own_, Size(index), Size(n)});
  }
  void argument() { transfer(false); }
  void result() { transfer(true); }

  void constant() {
    const Length to = number(), from = number(), n = number();
    array(to, n, true), table(from, 2 * n);
  }
  void small_constant() {
    const Length to = number(), from = number(), n = number();
    array(to, n, true), table(from, n);
  }
  void widen() {
    const Length to = number(), from = number(), n = number();
    within_memory(to, n * kLanes), array(from, n, true);
    require(padded(to) == to, "an array is not aligned");
  }
  void copies() {
    for (Length count = number(); count > 0; --count) {
      const Length to = number(), from = number(), n = number();
      array(to, n), array(from, n);
    }
  }
  void commit() { copies(); }

  void steady() {
    const Length to = number(), from = number(), n = number();
    array(to, n), array(from, n);
  }

  void beside() {
    const Length to = number(), left = number(), right = number();
    const Length rows = positive(), a = positive(), b = positive();
    array(to, rows * (a + b)), array(left, rows * a), array(right, rows * b);
  }
  void strided() {
    const Length to = number(), from = number(), offset = number();
    const Length outer = positive(), middle = positive(), inner = positive();
    const Length a = signed_number(), b = signed_number(), c = signed_number();
    array(to, outer * middle * inner), view(from, offset, {{outer, a}, {middle, b}, {inner, c}});
  }
  void gather() {
    const Length to = number(), from = number(), indices = number(), n = number();
    array(to, n), array(from, bound(table(indices, n)));
  }
  void take() {
    const Length to = number(), from = number(), starts = number();
    const Length size = number(), count = number(), run = number();
    array(to, count * run), array(from, size), array(starts, count);
  }
  void sort() {
    const Length to = number(), keys = number(), count = positive(), rows = positive(),
                 n = positive();
    array(to, rows * n), array(keys, count * rows * n);
  }

  void combiner() { require(number() < kCombiners, "a reduction is unknown"); }
  void reduce() {
    const Length to = number(), from = number(), outer = positive(), n = positive(),
                 inner = positive();
    array(to, outer * inner), array(from, outer * n * inner), combiner();
  }
  void inner_product() {
    const Length to = number(), a = number(), b = number(), n = number();
    array(to, 1), array(a, n), array(b, n);
  }
  void put() {
    const Length to = number(), old = number(), starts = number(), from = number();
    const Length size = number(), count = number(), run = number();
    array(to, size), array(old, size), array(starts, count), array(from, count * run), combiner();
  }

  // Gives the bounds on the targets and on the entries.
  std::pair<Length, Length> segments() {
    const Length pieces = positive(), bounds = number(), groups = number(), targets = number();
    const Span<Word> all = table(groups, 4 * (bound(table(bounds, pieces + 1)) - 1));
    Length size = 0, entries = 0;
    for (const Word* g = all.first; g < all.last; g += 4) {
      size = std::max(size, bound(table(targets + g[2], g[1])));
      entries = std::max(entries, g[3] + Length(g[0]) * g[1]);
    }
    return {size, entries};
  }
  void scatter() {
    const Length to = number(), old = number(), from = number(), size = number();
    const auto [targets, entries] = segments();
    array(to, std::max(size, targets)), array(old, size);
    array(from, bound(table(number(), entries))), combiner();
  }
  void sparse_product() {
    const Length y = number(), values = number(), x = number();
    const auto [targets, entries] = segments();
    array(y, targets), array(x, bound(table(number(), entries)));
    number(), array(values, entries, number());
  }

  void matrix_product() {
    const Length c = number(), a = number(), b = number(), a_offset = number(), b_offset = number();
    const Length count = positive(), m = positive(), n = positive(), depth = positive();
    Length s[6];
    for (Length& stride : s) stride = signed_number();
    require(!number() || m == n, "a symmetric product is not square");
    const Length shared = number();
    array(c, count * m * n);
    view(a, a_offset, {{count, s[0]}, {m, s[1]}, {depth, s[2]}}, shared == 1);
    view(b, b_offset, {{count, s[3]}, {depth, s[4]}, {n, s[5]}}, shared == 2);
  }

  void square_matrices(Length further_columns) {
    const Length to = number(), from = number(), count = positive(), n = positive();
    array(to, count * n * (n + further_columns)), array(from, count * n * n);
  }
  void cholesky() { square_matrices(0); }
  void lu() { square_matrices(2); }
  void triangular_solve() {
    const Length x = number(), a = number(), b = number();
    const Length count = positive(), n = positive(), columns = positive();
    array(x, count * n * columns), array(a, count * n * n), array(b, count * n * columns);
    number(), number(), number();
  }

  // `sizes` reads the further operands, and gives the lengths of a matrix and of its result.
  template <class F>
  void matrices(const F& sizes) {
    const Length to = number(), from = number(), count = positive(), given = number(),
                 wanted = number();
    array(to, count * wanted), array(from, count * given);
    require(sizes() == std::pair(given, wanted), "a factorisation has other sizes");
  }
  void eigh() {
    matrices([&] {
      const Length n = order();
      return number(), std::pair(n * n, n + n * n);
    });
  }
  void hermitian_eigh() {
    matrices([&] {
      const Length n = order();
      return std::pair(2 * n * n, n + 2 * n * n);
    });
  }
  void svd() {
    matrices([&] {
      const Length m = positive(), n = positive(), columns = number(), rows = number();
      const Length rank = std::min(m, n);
      const bool is_thin = columns == rows && (rows == rank || rows == 0);
      require(is_thin || (columns == m && rows == n), "a factorisation has other sizes");
      require(rank <= kLargestOrder && m + n <= kLargestOrder * 200, "a matrix is too large");
      return std::pair(m * n, rank + m * columns + rows * n);
    });
  }
  void qr() {
    matrices([&] {
      const Length m = positive(), n = order(), columns = order();
      require(columns == m || columns == std::min(m, n), "a factorisation has other sizes");
      return std::pair(m * n, (m + n) * columns);
    });
  }

  const Plan& plan() {
    Word& operand = word();
    const Span<Word> rest = table(operand, std::max(Length(words_.size()) - operand, 0.0));
    const auto [known, is_new] = plan_numbers_.try_emplace(operand, plans.size());
    if (is_new) plans.push_back(plan_of(Ordered(rest.first, rest.size())));
    return *plans[operand = known->second];
  }
  void factor_ldl() {
    const Length to = number(), entries = number(), diagonal = number(), floors = number();
    const Plan& p = plan();
    array(to, p.size + (number() ? 0 : p.n));
    array(entries, p.given), array(diagonal, p.n), array(floors, p.n);
  }
  void solve_ldl() {
    const Length x = number(), factors = number(), rhs = number();
    const Plan& p = plan();
    array(x, p.n), array(factors, p.size), array(rhs, p.n);
  }

  Words& words_;
  Header header_;
  Size next_ = 0, end_ = 0, width_ = 1;
  int depth_ = 0;
  bool is_own_ = false;
  Length furthest_ = 0;
  std::map<Word, Word> plan_numbers_;
  std::map<std::pair<const Word*, const Word*>, Length> bounds_;
};

}  // namespace engine
