// A run of simple steps of a chain as one loop of machine code, whose values stay in the
// processor's registers. The results are those of the steps' own kernels, bit for bit.
#pragma once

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

// Takes one chain after another. Each value has a number, since its places are used again.
class Fusion {
 public:
  struct Run {
    Word *first, *last;
    std::size_t loop;  // its offset in the machine code
  };

  x86::Code code;
  std::vector<Run> runs;

  // Writes a loop for each run of the chain, and notes which words it stands for.
  void add(Word* words) {
    read(words);
    for (Size first = 0, last = 0; first < Size(steps_.size()); first = ++last) {
      while (steps_[last].is_simple) ++last;
      if (steps_[last].words - steps_[first].words < kFusedWords) continue;
      runs.push_back({steps_[first].words, steps_[last].words, code.bytes.size()});
      write_loop(first, last);
    }
  }

 private:
  static constexpr Size kNobody = -1, kNever = Size(1) << 40, kFusedWords = 4;

  struct Step {
    Word* words;
    Operation operation;
    Size arity, operands[4] = {}, result = 0;
    Size next_reads[4] = {};  // of the operands, by later steps
    bool is_simple = false;
  };

  struct Value {
    x86::Place home;
    Size next_read = kNever, last_read = kNobody;
    bool is_home = true;
  };

  void read(Word* words) {
    steps_.clear(), values_.clear();
    const auto number = [&](x86::Place place, bool is_new) -> Size {
      for (Size k = is_new ? 0 : values_.size(); k--;)
        if (values_[k].home.at == place.at && values_[k].home.base == place.base) return k;
      return values_.push_back({place}), values_.size() - 1;
    };
    const auto moving = [](Word word) {
      return x86::Place(word & 1 ? x86::kArrays : x86::kFile, word >> 1);
    };
    for (; *words != kEndOfChain; words += 2 + steps_.back().arity) {
      const bool is_exact_copy = *words == kCopyExactly;
      const Size kind = is_exact_copy ? 0 : *words - kFirstOperation, repeated = kind % kVariants;
      if (repeated == kScalar) break;
      Step step{words, Operation(kind / kVariants), kArities[kind / kVariants]};
      for (Size k = 0; k < step.arity; ++k) {
        const Word word = words[2 + k];
        step.operands[k] =
            number(repeated >> k & 1 ? x86::Place(x86::kMemory, word) : moving(word), false);
        values_[step.operands[k]].last_read = steps_.size();
      }
      step.result = number(moving(words[1]), true);
      step.is_simple = !is_exact_copy && has_machine_code(step.operation);
      steps_.push_back(step);
    }
    for (Size now = steps_.size(); now--;)
      for (Size k = steps_[now].arity; k--;)
        steps_[now].next_reads[k] = std::exchange(values_[steps_[now].operands[k]].next_read, now);
    steps_.push_back({words, {}, 0});
  }

  void write_loop(Size first, Size last) {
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
    code.begin_loop();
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
      if (result.home.base == x86::kArrays || result.last_read >= last) send_home(r);
    }
    code.end_loop();
  }

  std::vector<Step> steps_;  // the last one ends the chain
  std::vector<Value> values_;
};

}  // namespace engine
