// The linker, which makes a program from a template. It is built once for each platform, and the
// engine verifies what it makes.

#include "../system.h"
#include "assemble.h"
#include "instance.h"
#include "schedule.h"

namespace engine::linker {

// Eight items at once would fall out of the cache if one of their arrays were longer.
constexpr Size kLongestInLanes = 20000;

Span<Word> link(const Template& given, const Binding& binding, bool has_many, bool is_for_gpu) {
  Graph graph;
  graph.is_for_gpu = is_for_gpu, graph.may_have_lanes = has_many && !is_for_gpu;
  Scope *const shared = graph.outermost, *const own = Instance(graph, given, binding).own;
  const bool has_batch = graph.has_batch;
  own->is_wide = graph.may_have_lanes && graph.longest_inner <= kLongestInLanes;
  Nodes roots = shared->effects;
  if (has_batch) roots.insert(roots.end(), own->effects.begin(), own->effects.end());
  Liveness(graph, roots);

  Assembler assembler;
  Schedule(graph, *shared, !is_for_gpu), assembler.scope(*shared, !is_for_gpu);
  const Size middle = assembler.code.size();
  if (has_batch)
    Schedule(graph, *own, !is_for_gpu), assembler.scope(*own, !is_for_gpu),
        assembler.code.note_loop(middle);
  return assembler.code.finished(graph.library, middle,
                                 !has_batch     ? 0
                                 : own->is_wide ? kLanes
                                                : 1,
                                 is_for_gpu);
}

}  // namespace engine::linker

using namespace engine;
using namespace engine::linker;

EXPORT const char* nsipm_read_template(const char* kinds, const Formula* formulas, Size count,
                                       const Word* code, Size words, Template** read) {
  return attempt(
      [=] { *read = new Template(kinds, {formulas, formulas + count}, {code, code + words}); });
}
EXPORT void nsipm_drop_template(Template* given) { delete given; }

// `numbers` has the lengths of the five parts of a `Binding`, and then those.
EXPORT const char* nsipm_link_template(const Template* given, const std::int64_t* numbers,
                                       bool has_many, bool is_for_gpu, const Word** program,
                                       Size* words) {
  return attempt([=] {
    Span<std::int64_t> parts[5];
    const std::int64_t* next = numbers + 5;
    for (Size k = 0; k < 5; next += numbers[k++]) parts[k] = {next, next + numbers[k]};
    const Span<Array> tables{reinterpret_cast<const Array*>(parts[1].first),
                             reinterpret_cast<const Array*>(parts[1].last)};
    const Span<Word> made =
        link(*given, {parts[0], tables, parts[2], parts[3], parts[4]}, has_many, is_for_gpu);
    *program = made.first, *words = made.size();
  });
}
EXPORT void nsipm_drop_program(Word* program) { std::free(program); }

EXPORT const char* nsipm_sources() { return NSIPM_SOURCES; }  // their digest
