// The interpreter: control flow, the way through a batch, and the entry from XLA.

#include <csignal>
#include <string>

#include "profile.h"
#include "program.h"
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
    if (host.print(format, values.data() + 1, values.size() - 1)) std::raise(SIGINT);
  }
}

template <class T>
void run(Machine& machine, const Word* next, const Word* end) {
  for (; next < end; next += next[1]) {
    [[maybe_unused]] const Timer timer(next - machine.program);
    switch (static_cast<Instruction>(*next)) {
#define CASE(name)                        \
  case Instruction::name:                 \
    name<T>(Operands(machine, next + 2)); \
    break;
      INSTRUCTIONS(CASE)
    }
  }
}

// Runs what all items share, then takes items until none is left. The first worker prints.
void work(const XLA_FFI_CallFrame& frame, const Program& program, Visit& visit, Team& team,
          std::atomic<Size>& taken, Size batch, bool is_first) {
  const Header& header = program.header;
  const Word* const code = program.words();
  if (!is_first && taken >= batch) return;
  Machine m{frame, code, program.plans.data(), arena.reserve(header.memory), visit, team};
  m.is_silent = !is_first;
  run<double>(m, code + header.shared, code + header.own);
  m.is_silent = false;
  while (header.lanes && !visit.is_interrupted() &&
         (m.item = taken.fetch_add(header.lanes)) < batch) {
    m.items = std::min<Size>(header.lanes, batch - m.item);
    m.active = (1u << m.items) - 1;
    (header.lanes == 1 ? run<double> : run<Pack>)(m, code + header.own, code + header.end);
  }
  arena.release(), scratch.release(), workspace.release();
}

// Returns whether the program ran to its end.
bool execute(const XLA_FFI_CallFrame& frame, const Program& program) {
  const Size lanes = program.header.lanes, batch = program.batch_of(frame);
  Visit visit;
  Team team(&frame, host.threads);
  std::atomic<Size> taken{0};
  if (batch <= lanes) {
    work(frame, program, visit, team, taken, batch, true);
  } else {
    team.share(std::min(team.threads(), (batch + lanes - 1) / lanes), [&](Size worker) {
      Team alone(&frame, 1);
      work(frame, program, visit, alone, taken, batch, worker == 0);
    });
  }
  return !visit.is_interrupted();
}

// So that no unfinished result can pass for an answer.
void spoil(const XLA_FFI_CallFrame& frame) {
  for (Size k = 0; k < frame.rets.size; ++k) {
    const Size size = elements_of(buffer_at(frame.rets.rets[k]));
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

auto& shelf = *new Shelf;  // which must outlast Python's finalisers

// The first argument is the program's key, and then its words if they are few. Those serve a
// process that is given the compiled function.
XLA_FFI_Error* call(const XLA_FFI_CallFrame& frame) try {
  constexpr Size kKeyWords = sizeof(Shelf::Key) / sizeof(Word);
  require(frame.args.size && buffer_at(*frame.args.args).dtype == XLA_FFI_DataType_U32,
          "it is missing");
  const Word* words = static_cast<Word*>(buffer_at(*frame.args.args).data);
  const Size count = elements_of(buffer_at(*frame.args.args)) - kKeyWords;
  require(count >= 0, "it has no key");
  Shelf::Key key;
  std::memcpy(&key, words, sizeof key);
  auto program = shelf.get(key);
  require(program || count, "it was compiled by another process");
  if (!program) program = shelf.hold(key, words + kKeyWords, count, true);
  // An error would be raised ahead of Python's KeyboardInterrupt, and escape its handlers.
  if (!execute(frame, *program)) spoil(frame);
  return nullptr;
} catch (const Refusal& refusal) {
  const auto text = std::string("the engine refuses this solve's program, since ") + refusal.reason;
  return failure(frame, XLA_FFI_Error_Code_FAILED_PRECONDITION,
                 (text + ": compile it again").c_str());
} catch (const std::bad_alloc&) {
  return failure(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "the solve ran out of memory");
}

// Null, or why `f` was refused. The text is empty if memory ran out.
template <class F>
const char* attempt(const F& f) try {
  return f(), nullptr;
} catch (const Refusal& refusal) {
  return refusal.reason;
} catch (const std::bad_alloc&) {
  return "";
}

}  // namespace engine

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

EXPORT const char* nsipm_load(std::uint64_t key, const engine::Word* words, std::size_t count,
                              bool writes_machine_code) {
  return engine::attempt([=] { engine::shelf.hold(key, words, count, writes_machine_code); });
}
EXPORT void nsipm_unload(std::uint64_t key) { engine::shelf.release(key); }

// Gives a hold on the plan of an ordered matrix, where its top is, and the length of its factors.
using PlanHold = std::shared_ptr<const engine::Plan>;
EXPORT const char* nsipm_plan(const engine::Word* table, std::size_t count, PlanHold** hold,
                              std::int64_t* sizes) {
  return engine::attempt([=] {
    *hold = new PlanHold(engine::plan_of(engine::Ordered(table, count)));
    sizes[0] = (**hold)->square, sizes[1] = (**hold)->size;
  });
}
EXPORT void nsipm_drop_plan(PlanHold* hold) { delete hold; }

EXPORT void nsipm_link(const engine::Host* host) { engine::host = *host; }
EXPORT const char* nsipm_format() { return engine::kFormat; }
EXPORT const engine::Word* nsipm_format_numbers() { return engine::kFormatNumbers; }
EXPORT const char* nsipm_sources() { return NSIPM_SOURCES; }  // their digest
