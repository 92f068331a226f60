// The way through a batch, and the entries from XLA and Python.

#include <functional>
#include <string>

#include "ffi.h"
#include "program.h"

namespace engine {

// Runs what all items share, then takes items until none is left. The first worker prints.
void work(const Call& call, const Program& program, Visit& visit, Team& team,
          std::atomic<Size>& taken, bool is_first) {
  const Header& header = program.header;
  const Size batch = call.batch;
  if (!is_first && taken >= batch) return;
  Machine m{{},    call, program.words(), program.plans.data(), arena.reserve(header.memory),
            visit, team};
  auto held = std::exchange(arena.holds, {});
  m.is_silent = !is_first, m.is_stale = held.program != program.serial;
  program.run_shared(m);
  m.is_silent = false;
  if (m.is_stale) held = {program.serial, 0};
  while (header.lanes && !visit.is_interrupted() &&
         (m.item = taken.fetch_add(header.lanes)) < batch) {
    m.items = std::min<Size>(header.lanes, batch - m.item);
    m.lanes.active = (1u << m.items) - 1, m.is_stale = m.items > held.lanes;
    program.run_own(m);
    if (m.is_stale) held.lanes = m.items;
  }
  note_time(0);  // so that the last instruction is not charged with the time between calls
  if (!visit.is_interrupted()) arena.holds = held;
  arena.release(), scratch.release(), workspace.release();
}

// So that no unfinished result can pass for an answer.
void spoil(const Buffer& result) {
  typed(result, 0, [&](auto* to) {
    using Limits = std::numeric_limits<std::remove_pointer_t<decltype(to)>>;
    std::fill_n(to, result.size, Limits::has_quiet_NaN ? Limits::quiet_NaN() : Limits::lowest());
  });
}

void execute(const Call& call, const Program& program) {
  program.check(call);
  const Size lanes = program.header.lanes;
  const os::NoSubnormals mode;
  Visit visit;
  Team team(host.threads);
  std::atomic<Size> taken{0};
  if (!lanes || call.batch <= lanes) {
    work(call, program, visit, team, taken, true);
  } else {
    team.share(std::min(team.threads(), (call.batch + lanes - 1) / lanes), [&](Size worker) {
      Team alone(1);
      work(call, program, visit, alone, taken, worker == 0);
    });
  }
  // An error would be raised ahead of Python's KeyboardInterrupt, and escape its handlers.
  if (visit.is_interrupted()) std::for_each_n(call.results, call.result_count, spoil);
}

Buffer buffer_at(void* address) {
  const auto& [size, extension, dtype, data, rank, dims] = *static_cast<XLA_FFI_Buffer*>(address);
  return {data, dtype, std::accumulate(dims, dims + rank, Size(1), std::multiplies())};
}

auto& shelf = *new Shelf;  // which must outlast Python's finalisers

// The first argument is the program's key, and then its words if they are few. Those serve a
// process that is given the compiled function.
XLA_FFI_Error* call(const XLA_FFI_CallFrame& frame) try {
  constexpr Size kKeyWords = sizeof(Shelf::Key) / sizeof(Word);
  const Size given = frame.args.size, wanted = frame.rets.size;
  std::vector<Buffer> buffers(given + wanted);
  std::transform(frame.args.args, frame.args.args + given, buffers.begin(), buffer_at);
  std::transform(frame.rets.rets, frame.rets.rets + wanted, buffers.begin() + given, buffer_at);
  require(given && buffers[0].type == XLA_FFI_DataType_U32, "it is missing");
  const Word* words = static_cast<Word*>(buffers[0].data);
  const Size count = buffers[0].size - kKeyWords;
  require(count >= 0, "it has no key");
  Shelf::Key key;
  std::memcpy(&key, words, sizeof key);
  auto program = shelf.get(key);
  require(program || count, "it was compiled by another process");
  if (!program) program = shelf.hold(key, words + kKeyWords, count, true);
  Call call{&buffers[0] + 1, &buffers[0] + given, given - 1, wanted, 0};
  if (program->header.lanes) {
    const auto* first = wanted ? static_cast<XLA_FFI_Buffer*>(*frame.rets.rets) : nullptr;
    require(first && first->rank, "its results have no batch");
    call.batch = *first->dims;
  }
  execute(call, *program);
  return nullptr;
} catch (const Refusal& refusal) {
  const auto text = std::string("the engine refuses this solve's program, since ") + refusal.reason;
  return failure(frame, XLA_FFI_Error_Code_FAILED_PRECONDITION,
                 (text + ": compile it again").c_str());
} catch (const std::bad_alloc&) {
  return failure(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "the solve ran out of memory");
}

}  // namespace engine

EXPORT XLA_FFI_Error* nsipm_run(XLA_FFI_CallFrame* frame) {
  return engine::has_answered(*frame) ? nullptr : engine::call(*frame);
}

EXPORT const char* nsipm_load(std::uint64_t key, const engine::Word* words, std::size_t count,
                              bool writes_machine_code) {
  return engine::attempt([=] { engine::shelf.hold(key, words, count, writes_machine_code); });
}
EXPORT const char* nsipm_call(std::uint64_t key, const engine::Buffer* buffers, std::int64_t given,
                              std::int64_t wanted, std::int64_t batch) {
  return engine::attempt([=] {
    engine::execute({buffers, buffers + given, given, wanted, batch}, *engine::shelf.get(key));
  });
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
EXPORT const char* nsipm_sources() { return NSIPM_SOURCES; }  // their digest
