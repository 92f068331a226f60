// A verified program as machine code, which gives the interpreter's bits.
//
// On a small problem the interpreter's jumps take longer than the arithmetic. Here chains and short
// copies are written out, and every other instruction is a call of its own kernel.
#pragma once

#include "fusion.h"
#include "interpreter.h"

namespace engine {

class MachineCode {
 public:
  static constexpr Word kMostMemory = 1 << 27;  // so that an address fits in a displacement

  Function shared = nullptr, own = nullptr;  // null if the system refuses

  // The words must outlive it.
  MachineCode(const Word* words, const Header& header) {
    Writer writer(words, header, steps_);
    const Size first = writer.function<double>(header.shared, header.own);
    const Size second = header.lanes > 1 ? writer.function<Pack>(header.own, header.end)
                                         : writer.function<double>(header.own, header.end);
    pages_ = os::executable_copy(writer.code.bytes(), bytes_ = writer.code.here());
    if (!pages_) return;
    shared = reinterpret_cast<Function>(static_cast<char*>(pages_) + first);
    own = reinterpret_cast<Function>(static_cast<char*>(pages_) + second);
  }
  MachineCode(const MachineCode&) = delete;
  ~MachineCode() {
    if (pages_) os::free_executable(pages_, bytes_);
  }

 private:
  // No exception can pass through machine code.
  template <class F>
  static INLINE void guarded(Machine& machine, const F& f) {
    try {
      if (!machine.is_out_of_memory) f();
    } catch (const std::bad_alloc&) {
      machine.is_out_of_memory = true;
    }
  }

  template <void (*kernel)(Operands)>
  static SYSTEM_V void called(Machine* machine, const Word* operands) {
    guarded(*machine, [=] { kernel({*machine, operands}); });
  }

  template <bool (*test)(Operands&, Lanes)>
  static SYSTEM_V bool tested(Machine* machine, const Word* operands, Lanes outer) {
    Operands o(*machine, operands);
    return test(o, outer);
  }

  static SYSTEM_V void by_strips(Machine* m, const Word* operands, Function strip) {
    const auto one = [=](const Word*, double* file, double* arrays, Size n) {
      strip(m, m->memory, file, arrays, n);
    };
    guarded(*m, [&] { in_strips({*m, operands}, one); });
  }

  class Writer {
   public:
    x86::Code code;

    // A program begins by loading its constants, which lie after the registers.
    Writer(const Word* words, const Header& header, std::deque<Words>& steps)
        : words_(words),
          fusion_(code, steps, header.shared + 2 < header.own ? words[header.shared + 2] : 0) {}

    // Gives its place in the code.
    template <class T>
    Size function(Size first, Size last) {
      const Size start = code.here();
      code.begin_function(), body<T>(words_ + first, words_ + last), code.end_function();
      return start;
    }

   private:
    static constexpr Size kLongestCopy = 128;  // doubles

    template <class T>
    void body(const Word* next, const Word* end) {
      for (; next < end; next += next[1]) {
        if (kIsProfiled) fusion_.flush(), code.call(note_time, {next - words_});
        instruction<T>(static_cast<Instruction>(*next), next + 2, next + next[1]);
      }
      fusion_.flush();
    }

    template <class T>
    void instruction(Instruction name, const Word* operands, const Word* end) {
      if (name == Instruction::chain) return fusion_.chain(operands + 1, operands[0]);
      if (name == Instruction::widen && operands[2] == 1)
        return fusion_.widen(operands[0], operands[1]);
      const bool is_copy =
          name == Instruction::copies || (name == Instruction::commit && kIsSingle<T>);
      if (is_copy && copied<T>(operands + 1, end)) return;
      fusion_.flush();
      if (name == Instruction::strips) return strips(operands);
      if (name == Instruction::loop) return control<T, repeats<T>>(operands, 1, end, true);
      if (name == Instruction::branch) return control<T, is_chosen<T>>(operands, 2, end, false);
      if (name == Instruction::if_stale) return control<T, is_stale>(operands, 0, end, false);
#define CALLED(name) called<engine::name<T>>,
      static constexpr decltype(&called<chain<T>>) kCalled[] = {INSTRUCTIONS(CALLED)};
      code.call(kCalled[Size(name)], {kMachine, operands});
    }

    // If all are short, and need no mask.
    template <class T>
    bool copied(const Word* first, const Word* end) {
      for (const Word* copy = first; copy < end; copy += 3)
        if (const Size n = copy[2] * kWidth<T>; !n || (n > 1 && n % kLanes) || n > kLongestCopy)
          return false;
      for (const Word* copy = first; copy < end; copy += 3)
        fusion_.copy(copy[0], copy[1], copy[2] * kWidth<T>);
      return true;
    }

    void strips(const Word* operands) {
      const Size over = code.jump(x86::kAlways);
      code.begin_function(), fusion_.chain(operands + 4, Fusion::kStrip), fusion_.flush();
      code.end_function(), code.land(over);
      code.set_to_code(x86::kArguments[2], over), code.call(by_strips, {kMachine, operands});
    }

    template <class T, bool (*test)(Operands&, Lanes)>
    void control(const Word* operands, Size count, const Word* end, bool is_loop) {
      code.push(kMachine, 0);
      const Size start = code.here();
      code.set_to_pushed(x86::kArguments[2]), code.call(tested<test>, {kMachine, operands});
      code.test_result();
      const Size out = code.jump(x86::kIfZero);
      body<T>(operands + count, end);
      if (is_loop) code.jump(x86::kAlways, start);
      code.land(out), code.pop(kMachine, 0);
    }

    const Word* const words_;
    Fusion fusion_;
  };

  std::deque<Words> steps_;
  void* pages_ = nullptr;
  std::size_t bytes_ = 0;
};

}  // namespace engine
