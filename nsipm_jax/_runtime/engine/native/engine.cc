// The interpreter: control flow, the way through a batch, and the entry from XLA.

#include <map>
#include <optional>

#include "fusion.h"
#include "profile.h"
#include "reductions.h"
#include "sparse.h"

namespace engine {

template <class T>
void run(Machine& machine, const Word* next, const Word* end);

template <class T>
void loop(Operands o) {
  Machine& m = o.machine;
  const Word* end = o.end();
  const T* going = o.array<T>();
  const unsigned active = m.active, kept = m.kept;
  while ((m.active &= lanes_equal(*going, 1)) && !m.visit.is_interrupted()) {
    m.kept = active & ~m.active;
    run<T>(m, o.next, end);
  }
  m.active = active, m.kept = kept;
}

template <class T>
void branch(Operands o) {
  Machine& m = o.machine;
  const Word* end = o.end();
  const T* index = o.array<T>();
  const unsigned active = m.active, kept = m.kept;
  m.active &= lanes_equal(*index, o.number());
  m.kept = active & ~m.active;
  if (m.active) run<T>(m, o.next, end);
  m.active = active, m.kept = kept;
}

template <class T>
void read_clock(Operands o) {
  *o.array<T>() = std::chrono::duration<double>(Clock::now().time_since_epoch()).count();
}

// The first value says whether to.
template <class T>
void print(Operands o) {
  const T* given = o.array<T>();
  const char* format = reinterpret_cast<const char*>(o.table());
  std::vector<double> values(o.number());
  for (Size k = 0; k < o.machine.items && !o.machine.is_silent; ++k) {
    for (std::size_t i = 0; i < values.size(); ++i) values[i] = lane(given[i], k);
    if (!values[0] || !(o.machine.active >> k & 1) || o.machine.visit.is_interrupted()) continue;
    // Python has used up a signal that reaches it there, so it is sent again.
    if (host.print(format, values.data() + 1, values.size() - 1)) raise(SIGINT);
  }
}

// clang-format off
#define INSTRUCTIONS(X)                                                                       \
  X(chain) X(strips)                                                                          \
  X(argument) X(result) X(constant) X(widen) X(copies) X(commit) X(strided) X(gather) X(take) \
  X(sort) X(reduce) X(inner_product) X(put) X(scatter) X(sparse_product) X(matrix_product)    \
  X(cholesky) X(lu) X(triangular_solve) X(eigh) X(hermitian_eigh) X(svd) X(qr)               \
  X(factor_ldl) X(solve_ldl) X(loop) X(branch) X(read_clock) X(print)
// clang-format on

#define NUMBER(name) name,
enum class Instruction : Word { INSTRUCTIONS(NUMBER) };

template <class T>
void run(Machine& machine, const Word* next, const Word* end) {
  for (; next < end; next += next[1]) {
    [[maybe_unused]] const Timer timer(next - machine.code);
    switch (static_cast<Instruction>(*next)) {
#define CASE(name)                        \
  case Instruction::name:                 \
    name<T>(Operands(machine, next + 2)); \
    break;
      INSTRUCTIONS(CASE)
    }
  }
}

// The first words of a program.
struct Header {
  Word memory;            // in doubles
  Word lanes;             // zero if there is no batch
  Word shared, own, end;  // where the code for all items starts, and the code for each
  Word key[2];            // a digest of the code
};

// A copy of a program's code in which chains call machine code, if the system allows that.
class Fused {
 public:
  explicit Fused(const Word* program) {
    constexpr Word kMostMemory = 1 << 28;  // so that an address fits in a displacement
    const Header& header = *reinterpret_cast<const Header*>(program);
    words_.assign(program, program + header.end);
    if (!kHasMachineCode || header.memory >= kMostMemory) return;
    x86::Code code;
    std::vector<Fusion::Run> runs;
    for (Word* next = &words_[header.shared]; next < words_.data() + header.end;) {
      const auto name = static_cast<Instruction>(*next);
      if (name == Instruction::chain) Fusion(next + 3).write(code, runs);
      if (name == Instruction::strips) Fusion(next + 6).write(code, runs);
      next += name == Instruction::loop ? 3 : name == Instruction::branch ? 4 : next[1];
    }
    const std::uint8_t* const loops = executable_.emplace(code.bytes).data();
    for (std::size_t k = 0; loops && k < runs.size(); ++k) {
      const auto [first, last, offset] = runs[k];
      const std::uint8_t* const loop = loops + offset;
      first[0] = kFused, first[1] = last - first;
      std::memcpy(first + 2, &loop, sizeof loop);
    }
  }

  const Word* data() const { return words_.data(); }

 private:
  std::vector<Word> words_;
  std::optional<Executable> executable_;
};

// Runs what all items share, then takes items until none is left. The first worker prints.
void work(const XLA_FFI_CallFrame& frame, const Word* program, const Word* code, Visit& visit,
          Team& team, std::atomic<Size>& taken, Size batch, bool is_first) {
  constexpr Size kKeptBytes = 64 << 20;
  const Header& header = *reinterpret_cast<const Header*>(program);
  if (!is_first && taken >= batch) return;
  Machine m{frame, program, code, arena.reserve(header.memory), visit, team};
  m.is_silent = !is_first;
  run<double>(m, code + header.shared, code + header.own);
  m.is_silent = false;
  while (header.lanes && !visit.is_interrupted() &&
         (m.item = taken.fetch_add(header.lanes)) < batch) {
    m.items = std::min<Size>(header.lanes, batch - m.item);
    m.active = (1u << m.items) - 1;
    (header.lanes == 1 ? run<double> : run<Pack>)(m, code + header.own, code + header.end);
  }
  arena.release(kKeptBytes), scratch.release(kKeptBytes), workspace.release(kKeptBytes);
}

template <class T>
class Shelf {
 public:
  using Program = std::shared_ptr<const T>;

  void put(std::uint64_t key, Program program) {
    const std::lock_guard lock(mutex_);
    program ? void(programs_[key] = program) : void(programs_.erase(key));
  }
  Program get(std::uint64_t key) {
    const std::lock_guard lock(mutex_);
    return programs_.count(key) ? programs_[key] : nullptr;
  }

 private:
  std::mutex mutex_;
  std::map<std::uint64_t, Program> programs_;
};

// XLA would make several copies of a large program. It is kept here, and XLA holds its key.
// Both shelves must outlast Python's finalisers.
auto& shelf = *new Shelf<std::vector<Word>>;
auto& fused_shelf = *new Shelf<Fused>;

std::uint64_t key_at(const Word* words) { return words[0] | std::uint64_t(words[1]) << 32; }

// Returns whether the program ran to its end.
bool execute(const XLA_FFI_CallFrame& frame, const Word* program) {
  const Size lanes = reinterpret_cast<const Header*>(program)->lanes;
  const Size batch = lanes ? *static_cast<XLA_FFI_Buffer*>(*frame.rets.rets)->dims : 0;
  const auto fused = fused_shelf.get(key_at(reinterpret_cast<const Header*>(program)->key));
  const Word* const code = fused ? fused->data() : program;
  Visit visit;
  Team team(&frame, host.threads);
  std::atomic<Size> taken{0};
  if (batch <= lanes) {
    work(frame, program, code, visit, team, taken, batch, true);
  } else {
    team.share(std::min(team.threads(), (batch + lanes - 1) / lanes), [&](Size worker) {
      Team alone(&frame, 1);
      work(frame, program, code, visit, alone, taken, batch, worker == 0);
    });
  }
  return !visit.is_interrupted();
}

// So that no unfinished result can pass for an answer.
void spoil(const XLA_FFI_CallFrame& frame) {
  for (Size k = 0; k < frame.rets.size; ++k) {
    const auto& buffer = *static_cast<XLA_FFI_Buffer*>(frame.rets.rets[k]);
    const Size size =
        std::accumulate(buffer.dims, buffer.dims + buffer.rank, Size(1), std::multiplies());
    typed(frame.rets.rets[k], 0, [=](auto* to) {
      using Limits = std::numeric_limits<std::remove_pointer_t<decltype(to)>>;
      std::fill_n(to, size, Limits::has_quiet_NaN ? Limits::quiet_NaN() : Limits::lowest());
    });
  }
}

XLA_FFI_Error* failure(const XLA_FFI_CallFrame& frame, XLA_FFI_Error_Code code, const char* text) {
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, text, code};
  return frame.api->XLA_FFI_Error_Create(&error);
}

XLA_FFI_Error* call(const XLA_FFI_CallFrame& frame) {
  const auto& first = *static_cast<XLA_FFI_Buffer*>(*frame.args.args);
  const Word* program = static_cast<Word*>(first.data);
  Shelf<std::vector<Word>>::Program shelved;
  if (*first.dims == 2) {
    if (!(shelved = shelf.get(key_at(program))))
      return failure(frame, XLA_FFI_Error_Code_NOT_FOUND,
                     "this solve was compiled by another process: compile it again");
    program = shelved->data();
  }
  try {
    // An error would be raised ahead of Python's KeyboardInterrupt, and escape its handlers.
    if (!execute(frame, program)) spoil(frame);
    return nullptr;
  } catch (const std::bad_alloc&) {
    return failure(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "the solve ran out of memory");
  }
}

}  // namespace engine

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT XLA_FFI_Error* nsipm_run(XLA_FFI_CallFrame* frame) {
  if (auto* query = frame->extension_start; query && query->type == XLA_FFI_Extension_Metadata) {
    auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(query)->metadata;
    // A wheel may be built with a newer XLA than it runs with, and needs nothing of it.
    const int minor = frame->api ? frame->api->api_version.minor_version : XLA_FFI_API_MINOR;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             std::min(minor, XLA_FFI_API_MINOR)};
    metadata->traits = 0;
    metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
    return nullptr;
  }
  return engine::call(*frame);
}

// With no words, it takes the program off the shelf. Returns whether there was room.
EXPORT bool nsipm_shelve(std::uint64_t key, const engine::Word* words, std::size_t count) try {
  using Words = std::vector<engine::Word>;
  engine::shelf.put(key, words ? std::make_shared<Words>(words, words + count) : nullptr);
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

// Likewise for its fused code. Without that a program gives the same results, more slowly.
EXPORT void nsipm_fuse(std::uint64_t key, const engine::Word* words) try {
  engine::fused_shelf.put(key, words ? std::make_shared<engine::Fused>(words) : nullptr);
} catch (const std::bad_alloc&) {
}

EXPORT void nsipm_link(const engine::Host* host) { engine::host = *host; }

#define NAME(name, ...) #name " "
#define ONLY_NAME(name) #name " "
EXPORT const char* nsipm_instructions() { return INSTRUCTIONS(ONLY_NAME); }
EXPORT const char* nsipm_operations() { return OPERATIONS(NAME); }

// The builds that this processor can run, the best first.
EXPORT const char* nsipm_builds() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512bw"))
    return "avx512 avx2 baseline";
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2 baseline";
#endif
  return "baseline";
}
