// Machine code for a loop of vector instructions, in this build's encoding: AVX2 or AVX-512.
#pragma once

#include <vector>

#include "vectors.h"

namespace engine {

#if defined(__AVX2__) && defined(__FMA__)
constexpr bool kHasMachineCode = true;
#else
constexpr bool kHasMachineCode = false;
#endif

}  // namespace engine

namespace engine::x86 {

// Where a `Loop` has its bases.
enum Base { kConstants = 0, kMemory = 2, kArrays = 6, kFile = 7, kNone };  // rax, rdx, rsi, rdi

constexpr bool kHasMasks = kStep == 8;
constexpr int kBytes = sizeof(Vec), kRegisters = kHasMasks ? 32 : 16;
constexpr int kZero = 0, kCondition = 1, kFirstFree = 2;  // with masks, the condition is k1

// A register, or memory at so many doubles from a base.
struct Place {
  Place(int number) : base(kNone), at(number) {}
  Place(Base base, Size at) : base(base), at(at) {}
  Base base;
  Size at;
};

inline const Pack kValues[] = {1., -0., kInfinity};
inline const Place kOnes{kConstants, 0}, kSigns{kConstants, kLanes},
    kInfinities{kConstants, 2 * kLanes};

// The opcode's map, and then its byte.
// clang-format off
enum Opcode {
  kLoad = 0x110, kStore = 0x111, kSqrt = 0x151, kAnd = 0x154, kAndNot = 0x155, kOr = 0x156,
  kXor = 0x157, kAdd = 0x158, kMul = 0x159, kSub = 0x15C, kMin = 0x15D, kDiv = 0x15E, kMax = 0x15F,
  kCompare = 0x1C2, kBlendByMask = 0x265, kBlendByVector = 0x34B,
  kProductPlus = 0x2B8, kProductMinus = 0x2BA, kMinusProduct = 0x2BC,  // these work on their result
};
// clang-format on
enum Predicate { kEqual = 0, kUnordered = 3, kUnequal = 4, kLess = 0x11, kAtMost = 0x12 };

class Code {
 public:
  std::vector<std::uint8_t> bytes;

  void begin_loop() {
    put({0x48, 0xB8}), put(reinterpret_cast<std::uintptr_t>(kValues), 8);  // mov rax
    emit(kXor, kZero, kZero, kZero);
    start_ = bytes.size();
  }

  void end_loop() {
    put({0x48, 0x83, 0xC7, kBytes, 0x48, 0x83, 0xC6, kBytes});  // add rdi; add rsi
    if (!kHasMasks) put({0x48, 0x83, 0xF2, kBytes});   // xor rdx, for a repeated pack's other half
    put({0x48, 0x83, 0xE9, kBytes, 0x0F, 0x8F});       // sub rcx; jg
    put(start_ - (bytes.size() + 4), 4), put({0xC3});  // ret
  }

  void emit(Opcode opcode, int result, int a, Place b) {
    const int map = opcode >> 8, rm = b.base == kNone ? int(b.at) : int(b.base);
    const int high = (~result & 8) << 4 | (~rm & 16) << 2 | (~rm & 8) << 2, first = (~a & 15) << 3;
    if (kHasMasks) {
      put({0x62, high | (~result & 16) | map, 0x85 | first});
      put({0x40 | (~a & 16) >> 1 | (opcode == kBlendByMask ? kCondition : 0)});
    } else {
      put({0xC4, high | map, (map == 2) << 7 | first | 5});
    }
    put({opcode & 255, (b.base == kNone ? 0xC0 : 0x80) | (result & 7) << 3 | (rm & 7)});
    if (b.base != kNone) put(b.at * sizeof(double), 4);
  }

  void load(int result, Place from) { emit(kLoad, result, 0, from); }
  void store(Place to, int from) { emit(kStore, from, 0, to); }

  void compare(Predicate predicate, int a, Place b) {
    emit(kCompare, kCondition, a, b), put({predicate});
  }

  // By the last comparison.
  void choose(int result, Place chosen, int other) {
    emit(kHasMasks ? kBlendByMask : kBlendByVector, result, other, chosen);
    if (!kHasMasks) put({kCondition << 4});
  }

 private:
  void put(std::initializer_list<int> values) {
    for (const int value : values) bytes.push_back(value);
  }
  void put(std::uint64_t value, int count) {
    for (int k = 0; k < count; ++k) bytes.push_back(value >> 8 * k);
  }

  std::size_t start_ = 0;
};

}  // namespace engine::x86
