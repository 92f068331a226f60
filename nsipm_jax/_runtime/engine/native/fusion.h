// A run of simple steps of a chain as one loop of machine code, whose values stay in the
// processor's registers. The results are those of the steps' own kernels, bit for bit.
#pragma once

#include <deque>

#include "elementwise.h"
#include "x86.h"

namespace engine {

// Writes d = operation(a, b, c, e), where d is none of the others. False if it has no such code.
inline bool write_operation(x86::Code& code, Operation operation, int d, const int* operands) {
  using namespace x86;
  const int a = operands[0], b = operands[1], c = operands[2], e = operands[3];
  const auto is = [&](Predicate test, int left, Place right) {
    code.compare(test, left, right), code.choose(d, kOnes, kZero);
  };
  const auto extreme = [&](Opcode opcode) {
    code.emit(opcode, d, a, b), code.compare(kUnordered, a, a), code.choose(d, a, d);
  };
  const auto size = [&] { code.load(d, kSigns), code.emit(kAndNot, d, d, a); };
  switch (operation) {
#define CODE(name, ...) \
  case Operation::name: \
    return __VA_ARGS__, true;
    CODE(copy, code.load(d, a))
    CODE(neg, code.emit(kXor, d, a, kSigns))
    CODE(abs, size())
    CODE(is_finite, size(), is(kLess, d, kInfinities))
    CODE(floor, code.round(kDown, d, a))
    CODE(ceil, code.round(kUp, d, a))
    CODE(trunc, code.round(kTowardsZero, d, a))
    CODE(round_to_even, code.round(kToEven, d, a))
    CODE(sqrt, code.emit(kSqrt, d, 0, a))
    CODE(add, code.emit(kAdd, d, a, b))
    CODE(sub, code.emit(kSub, d, a, b))
    CODE(mul, code.emit(kMul, d, a, b))
    CODE(div, code.emit(kDiv, d, a, b))
    CODE(max, extreme(kMax))
    CODE(min, extreme(kMin))
    CODE(eq, is(kEqual, a, b))
    CODE(ne, is(kUnequal, a, b))
    CODE(lt, is(kLess, a, b))
    CODE(le, is(kAtMost, a, b))
    CODE(both, code.emit(kAnd, d, a, b))
    CODE(either, code.emit(kOr, d, a, b))
    CODE(select, code.compare(kEqual, a, kZero), code.choose(d, c, b))
    CODE(mul_add, code.load(d, c), code.emit(kProductPlus, d, a, b))
    CODE(mul_sub, code.load(d, c), code.emit(kProductMinus, d, a, b))
    CODE(mul_subtracted, code.load(d, c), code.emit(kMinusProduct, d, a, b))
    CODE(mul_mul, code.emit(kMul, d, a, b), code.emit(kMul, d, d, c))
    CODE(add_mul, code.emit(kAdd, d, a, b), code.emit(kMul, d, d, c))
    CODE(sub_mul, code.emit(kSub, d, a, b), code.emit(kMul, d, d, c))
    CODE(products_add, code.emit(kMul, d, c, e), code.emit(kProductPlus, d, a, b))
    CODE(products_sub, code.emit(kMul, d, c, e), code.emit(kProductMinus, d, a, b))
    default:
      return false;
  }
}

inline bool has_machine_code(Operation operation) {
  static const auto known = [] {
    std::array<bool, std::size(kArities)> has;
    x86::Code trial;
    const int unused[4] = {};
    for (std::size_t k = 0; k < has.size(); ++k)
      has[k] = write_operation(trial, Operation(k), 0, unused);
    return has;
  }();
  return known[Size(operation)];
}

// A function of machine code, and where it keeps those arguments. Only a strip has the last three.
using Function = SYSTEM_V void (*)(Machine*, double* memory, double* file, double* arrays, Size n);
constexpr x86::Register kMachine = x86::kKept[0], kMemory = x86::kKept[1], kFile = x86::kKept[2],
                        kArrays = x86::kKept[3], kLength = x86::kKept[4];

// Takes one chain after another. Each value has a number, since its places are used again.
class Fusion {
 public:
  static constexpr Size kStrip = 0;  // in place of a length, which its function is given

  // Memory before `registers` holds nothing from one chain to the next.
  Fusion(x86::Code& code, std::deque<Words>& kept, Size registers)
      : code(code), kept_(kept), registers_(registers) {}

  // Work on single numbers is gathered until `flush`, so that those stay in registers.
  void chain(const Word* words, Size length) {
    begin(length);
    for (; *words != kEndOfChain; words += 2 + steps_.back().arity) {
      const bool is_exact_copy = *words == kCopyExactly;
      const Size kind = is_exact_copy ? 0 : *words - kFirstOperation, repeated = kind % kVariants;
      const auto place = [&](Size k) {
        if (repeated == kScalar) return x86::Place(kMemory, words[1 + k], true);
        if (2 * repeated >> k & 1) return x86::Place(is_loop() ? kRepeats : kMemory, words[1 + k]);
        return moving(words[1 + k] >> 1, words[1 + k] & 1);
      };
      const Operation operation = Operation(kind / kVariants);
      add(operation, place, words);
      steps_.back().is_simple =
          !is_exact_copy && has_machine_code(operation) && (repeated == kScalar) == (length == 1);
    }
  }

  // Of one double, or of whole packs.
  void copy(Word to, Word from, Size length) {
    begin(length);
    add(Operation::copy, [&](Size k) {
      return length == 1 ? x86::Place(kMemory, k ? from : to, true) : moving(k ? from : to, true);
    });
  }

  void widen(Word to, Word from) {
    begin(1);
    for (Size part = to; part < to + kLanes; part += kStep)
      add(Operation::copy, [&](Size k) { return x86::Place(kMemory, k ? from : part, k); });
  }

  void flush() {
    const Size count = steps_.size();
    for (Size now = count; now--;)
      for (Size k = steps_[now].arity; k--;)
        steps_[now].next_reads[k] = std::exchange(values_[steps_[now].operands[k]].next_read, now);
    for (Size first = 0, last = 0; first < count; first = ++last) {
      while (last < count && steps_[last].is_simple) ++last;
      if (first < last) write_run(first, last);
      if (last < count) call_kernel(steps_[last]);
    }
    steps_.clear(), values_.clear();
  }

 private:
  static constexpr Size kNobody = -1, kNever = Size(1) << 40;
  // The bases in a loop. The last goes to and fro between the halves of a pack.
  static constexpr x86::Register kOwn = x86::rsi, kPassing = x86::rdi,
                                 kRepeats = kParts == 1 ? kMemory : x86::rdx;

  struct Step {
    const Word* words;
    Operation operation;
    Size arity, operands[4] = {}, result = 0;
    Size next_reads[4] = {};  // of the operands, by later steps
    bool is_simple = true;
  };

  struct Value {
    x86::Place home;
    Size next_read = kNever, last_read = kNobody;
    bool is_home = true;
  };

  void begin(Size length) {
    if (length != 1 || length_ != 1) flush();
    length_ = length;
  }

  bool is_loop() const {
    return length_ == kStrip || (length_ > 1 && padded_to_lanes(length_) > kStep);
  }

  x86::Place moving(Size at, bool is_array) const {
    return {!is_loop() ? kMemory : is_array || length_ != kStrip ? kOwn : kPassing, at};
  }

  bool is_passing(x86::Place home) const {
    return length_ == kStrip ? home.base == kPassing : home.at < registers_;
  }

  // place(0) is the result's, and the next are the operands'.
  template <class F>
  void add(Operation operation, const F& place, const Word* words = nullptr) {
    const auto number = [&](x86::Place home, bool is_new) -> Size {
      for (Size k = is_new ? 0 : values_.size(); k--;)
        if (values_[k].home.at == home.at && values_[k].home.base == home.base) return k;
      return values_.push_back({home}), values_.size() - 1;
    };
    Step step{words, operation, kArities[Size(operation)]};
    for (Size k = 0; k < step.arity; ++k)
      values_[step.operands[k] = number(place(1 + k), false)].last_read = steps_.size();
    step.result = number(place(0), true);
    steps_.push_back(step);
  }

  static SYSTEM_V void run_steps(const Word* steps, double* file, double* arrays, double* memory,
                                 Size n) {
    kKernels[*steps](steps, file, arrays, memory, n);
  }

  void call_kernel(const Step& step) {
    Words& alone = kept_.emplace_back(step.words, step.words + 2 + step.arity);
    alone.push_back(kEndOfChain);
    if (length_ == kStrip)
      return code.call(run_steps, {alone.data(), kFile, kArrays, kMemory, kLength});
    code.call(run_steps, {alone.data(), kMemory, kMemory, kMemory, length_});
  }

  void write_run(Size first, Size last) {
    if (!is_loop()) return write_steps(first, last);
    const bool is_strip = length_ == kStrip;
    const Size length = padded_to_lanes(length_);
    code.set(kOwn, is_strip ? kArrays : kMemory);
    code.set(x86::rcx, is_strip ? x86::Argument(kLength) : length);
    if (is_strip) code.set(kPassing, kFile);
    if (kParts > 1) code.set(kRepeats, kMemory);
    const Size start = code.here();
    write_steps(first, last);
    code.add(kOwn, x86::kBytes);
    if (is_strip) code.add(kPassing, x86::kBytes);
    if (kParts > 1) code.toggle(kRepeats, x86::kBytes);
    code.add(x86::rcx, -kStep), code.jump(x86::kIfAbove, start);
  }

  void write_steps(Size first, Size last) {
    std::array<Size, x86::kRegisters> held;
    held.fill(kNobody);
    const auto send_home = [&](int r) {
      Value& value = values_[held[r]];
      if (!std::exchange(value.is_home, true)) code.store(value.home, r);
    };
    // Belady's rule: the register whose value is read last is given up.
    const auto free_register = [&] {
      const auto wait = [&](int r) {
        return held[r] == kNobody ? kNever : values_[held[r]].next_read;
      };
      int best = x86::kFirstFree;
      for (int r = best; r < x86::kRegisters; ++r) {
        if (wait(r) == kNever) return r;
        if (wait(r) > wait(best)) best = r;
      }
      return send_home(best), best;
    };
    for (Size now = first; now < last; ++now) {
      const Step& step = steps_[now];
      int operands[4] = {};
      for (Size k = 0; k < step.arity; ++k) values_[step.operands[k]].next_read = now;
      for (Size k = 0; k < step.arity; ++k) {
        int& r = operands[k] = std::find(held.begin(), held.end(), step.operands[k]) - held.begin();
        if (r < x86::kRegisters) continue;
        r = free_register(), held[r] = step.operands[k];
        code.load(r, values_[held[r]].home);
      }
      const int r = free_register();
      write_operation(code, step.operation, r, operands);
      for (Size k = 0; k < step.arity; ++k)
        values_[step.operands[k]].next_read = step.next_reads[k];
      Value& result = values_[held[r] = step.result];
      result.is_home = false;
      if (!is_passing(result.home) || result.last_read >= last) send_home(r);
    }
  }

  x86::Code& code;
  std::deque<Words>& kept_;  // the steps that the code calls kernels for
  const Size registers_;
  Size length_ = 1;
  std::vector<Step> steps_;
  std::vector<Value> values_;
};

}  // namespace engine
