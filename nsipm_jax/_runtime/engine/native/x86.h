// Machine code for x86-64, with vectors in this build's encoding: AVX2 or AVX-512.
#pragma once

#include <cstdlib>

#include "vectors.h"

#ifdef __x86_64__
#define SYSTEM_V __attribute__((sysv_abi))  // so that one code serves every operating system
#else
#define SYSTEM_V
#endif

namespace engine {

#if defined(__AVX2__) && defined(__FMA__)
constexpr bool kHasMachineCode = true;
#else
constexpr bool kHasMachineCode = false;
#endif

}  // namespace engine

namespace engine::x86 {

enum Register { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r12 = 12, r13, r14, r15, kNone };

constexpr Register kArguments[] = {rdi, rsi, rdx, rcx, r8, r9};
// Where a function keeps its arguments, and the address of `kValues`.
constexpr Register kKept[] = {rbx, rbp, r13, r14, r12, r15}, kConstants = r15;

constexpr bool kHasMasks = kStep == 8;
constexpr int kBytes = sizeof(Vec), kRegisters = kHasMasks ? 32 : 16;
constexpr int kZero = 0, kCondition = 1, kFirstFree = 2;  // with masks, the condition is k1

// A vector register, or memory at so many doubles from a base.
struct Place {
  Place(int number) : base(kNone), at(number) {}
  Place(Register base, Size at, bool is_single = false)
      : base(base), at(at), is_single(is_single) {}
  Register base;
  Size at;
  bool is_single = false;  // one double, which a vector holds in every lane
};

inline const Pack kValues[] = {1., -0., kInfinity};
inline const Place kOnes{kConstants, 0}, kSigns{kConstants, kLanes},
    kInfinities{kConstants, 2 * kLanes};

// The opcode's map, and then its byte.
// clang-format off
enum Opcode {
  kLoad = 0x110, kStore = 0x111, kSqrt = 0x151, kAnd = 0x154, kAndNot = 0x155, kOr = 0x156,
  kXor = 0x157, kAdd = 0x158, kMul = 0x159, kSub = 0x15C, kMin = 0x15D, kDiv = 0x15E, kMax = 0x15F,
  kCompare = 0x1C2, kStoreFirst = 0x1D6, kBroadcast = 0x219, kBlendByMask = 0x265,
  kRound = 0x309, kBlendByVector = 0x34B,
  kProductPlus = 0x2B8, kProductMinus = 0x2BA, kMinusProduct = 0x2BC,  // these work on their result
};
// clang-format on
enum Predicate { kEqual = 0, kUnordered = 3, kUnequal = 4, kLess = 0x11, kAtMost = 0x12 };
enum Rounding { kToEven = 8, kDown, kUp, kTowardsZero };
enum Jump { kIfZero = 0x84, kIfAbove = 0x8F, kAlways = 0xE9 };

// Of a call: a number, an address, or what a register holds.
struct Argument {
  Argument(Register source) : source(source) {}
  Argument(Size number) : number(number) {}
  template <class T>
  Argument(T* address) : number(reinterpret_cast<std::intptr_t>(address)) {}
  Register source = kNone;
  Size number = 0;
};

class Code {
 public:
  Code() = default;
  Code(const Code&) = delete;
  ~Code() { std::free(bytes_); }

  const std::uint8_t* bytes() const { return bytes_; }
  Size here() const { return size_; }

  void begin_function() {
    for (const Register kept : kKept) with_register(0x50, kept);
    with_register(0x50, rax);  // which aligns the stack
    for (Size k = 0; kKept[k] != kConstants; ++k) set(kKept[k], kArguments[k]);
    set(kConstants, kValues), emit(kXor, kZero, kZero, kZero);
  }

  void end_function() {
    with_register(0x58, rax);
    for (Size k = std::size(kKept); k--;) with_register(0x58, kKept[k]);
    put({0xC5, 0xF8, 0x77, 0xC3});  // vzeroupper; ret
  }

  void set(Register to, Argument value) {
    if (value.source != kNone)
      return put({0x48 | value.source >> 3 << 2 | to >> 3, 0x89, pair(value.source, to)});
    const bool is_short = value.number == Word(value.number);
    with_register(0xB8, to, !is_short), put(value.number, is_short ? 4 : 8);
  }

  // The address of an earlier place in this code.
  void set_to_code(Register to, Size place) {
    put({0x48 | to >> 3 << 2, 0x8D, (to & 7) << 3 | 5}), put(place - (here() + 4), 4);
  }

  void add(Register to, int small) { put({0x48 | to >> 3, 0x83, pair(0, to), small}); }
  void toggle(Register to, int small) { put({0x48 | to >> 3, 0x83, pair(6, to), small}); }

  // Eight bytes at so many from a base. They go to the stack twice, so that it stays aligned.
  void push(Register base, int offset) {
    for (int k = 0; k < 2; ++k) put({0xFF, 0x70 | base, offset});
  }
  void pop(Register base, int offset) {
    for (int k = 0; k < 2; ++k) put({0x8F, 0x40 | base, offset});
  }
  void set_to_pushed(Register to) { put({0x48, 0x8B, to << 3 | 4, 0x24}); }

  // The function must be `SYSTEM_V`, and throw nothing. Its further arguments may be set already.
  template <class F>
  void call(F* function, std::initializer_list<Argument> arguments) {
    const Register* next = kArguments;
    for (const Argument& argument : arguments) set(*next++, argument);
    set(rax, function), put({0xFF, 0xD0}), emit(kXor, kZero, kZero, kZero);
  }
  void test_result() { put({0x84, 0xC0}); }

  // Gives the jump, so that one forwards can `land`.
  Size jump(Jump kind, Size to = 0) {
    kind == kAlways ? put({kind}) : put({0x0F, kind});
    return put(to - (here() + 4), 4), here();
  }
  void land(Size jump) {
    const std::int32_t distance = here() - jump;
    std::memcpy(bytes_ + jump - 4, &distance, 4);
  }

  void emit(Opcode opcode, int result, int a, Place b) {
    const int map = opcode >> 8, rm = b.base == kNone ? int(b.at) : int(b.base);
    const int high = (~result & 8) << 4 | (~rm & 16) << 2 | (~rm & 8) << 2, first = (~a & 15) << 3;
    const int is_whole = opcode != kStoreFirst;
    if (kHasMasks) {
      put({0x62, high | (~result & 16) | map, 0x85 | first,
           is_whole << 6 | (~a & 16) >> 1 | (opcode == kBlendByMask ? kCondition : 0)});
    } else {
      put({0xC4, high | map,
           (opcode >= kProductPlus && map == 2) << 7 | first | is_whole << 2 | 1});
    }
    put({opcode & 255, (b.base == kNone ? 0xC0 : 0x80) | (result & 7) << 3 | (rm & 7)});
    if (b.base != kNone) put(b.at * sizeof(double), 4);
  }

  void load(int result, Place from) { emit(from.is_single ? kBroadcast : kLoad, result, 0, from); }
  void store(Place to, int from) { emit(to.is_single ? kStoreFirst : kStore, from, 0, to); }
  void round(Rounding way, int result, int a) { emit(kRound, result, 0, a), put({way}); }

  void compare(Predicate predicate, int a, Place b) {
    emit(kCompare, kCondition, a, b), put({predicate});
  }

  // By the last comparison.
  void choose(int result, Place chosen, int other) {
    emit(kHasMasks ? kBlendByMask : kBlendByVector, result, other, chosen);
    if (!kHasMasks) put({kCondition << 4});
  }

 private:
  static int pair(int first, int second) { return 0xC0 | (first & 7) << 3 | (second & 7); }

  void with_register(int opcode, Register own, bool is_long = false) {
    if (is_long || own >= r8) put({0x40 | is_long << 3 | own >> 3});
    put({opcode | (own & 7)});
  }

  INLINE void put(std::initializer_list<int> values) {
    std::uint64_t all = 0;
    int count = 0;
    for (const int value : values) all |= std::uint64_t(value & 255) << 8 * count++;
    put(all, count);
  }

  INLINE void put(std::uint64_t value, int count) {
    if (size_ + Size(sizeof value) > room_) grow();
    std::memcpy(bytes_ + size_, &value, sizeof value), size_ += count;
  }

  void grow() {
    void* const more = std::realloc(bytes_, room_ = std::max<Size>(2 * room_, 100000));
    if (!more) throw std::bad_alloc();
    bytes_ = static_cast<std::uint8_t*>(more);
  }

  std::uint8_t* bytes_ = nullptr;
  Size size_ = 0, room_ = 0;
};

}  // namespace engine::x86
