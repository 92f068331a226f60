// The lists that a sparse factorisation and its solves follow. They are made when a program is
// loaded, so they need no checks.
//
// Thin columns hand out their products from a list, and supernodes gather theirs. No task writes
// to another's numbers: it has copies of those, which their owner adds up in a fixed order.
#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <string_view>
#include <unordered_map>

#include "supernodes.h"

namespace engine {

struct Plan {
  struct Group {  // of thin columns
    Word length, count;
  };
  struct Addition {
    Word to, from;
  };
  // The products of a supernode for `count` columns, which are its rows from that of its border on.
  struct Update {
    Word source, row, count;
    bool is_packed;  // so that it joins others in one dense product
  };
  struct Step {
    Word target;
    Range updates;
    bool factors;
  };
  struct Task {
    Range columns, groups, supernodes;
    Word values, rows, targets;  // of its first thin column
    struct {
      Word column, values, rows;
    } thin_end;
    Range value_copies;
    Range row_copies, row_additions;  // for the solves
  };
  struct Job {  // of a factorisation; it does these in turn
    Range cleared, entries, additions;
    Word thin = Supernodes::kNone;  // the task whose thin columns it factors
    Range steps;
  };

  Size n = 0, top = 0, given = 0, tallest = 0;
  Size square = 0, size = 0;  // where the top is; and all numbers, with its order and the copies
  Words node, row, targets;   // a pivot's target is doubled, plus one if the term shrinks it
  Words origin;               // of each copy of a row; they are numbered from n on
  std::vector<Group> groups;
  std::vector<Block> supernodes;
  std::vector<Addition> entries, additions, row_additions;
  std::vector<Update> updates;
  std::vector<Step> steps;
  std::vector<Task> tasks;  // the top is the last
  std::vector<Job> jobs;
  std::vector<Range> stages, rounds;  // of the tasks before the top, and of jobs

  Word original(Word i) const { return i < n ? i : origin[i - n]; }
};

class Planner {
 public:
  explicit Planner(const Ordered& matrix) : matrix_(matrix), tree_(matrix), block_of_(matrix.n) {
    plan.n = matrix.n, plan.top = matrix.n - matrix.sparse(), plan.given = matrix.entries;
    plan.square = tree_.square, plan.size = plan.square + plan.top * (plan.top + 1);
    for (Word b = 0; b < blocks_.size(); ++b)
      std::fill_n(&block_of_[blocks_[b].first], blocks_[b].width, b);
    for (const auto& task : tree_.tasks) add_task(task);
    require(plan.size < Size(1) << 31, "a factor is too large");
    add_jobs();
    add_copies_of_rows();
    plan.node = std::move(tree_.node), plan.row = std::move(tree_.row);
    plan.targets.shrink_to_fit(), plan.row.shrink_to_fit();
  }

  Plan plan;

 private:
  static constexpr double kLeastJob = 30000;  // cycles
  // Cycles for a product in a dense kernel, and to add a sum to a run and to scattered places.
  static constexpr double kProduct = 0.17, kInRun = 0.4, kScattered = 1.6;

  Word slot(Word i, Word j) const {
    const Block& b = blocks_[block_of_[j]];
    const Word* rows = tree_.row.data() + b.rows;
    const bool is_run = i < b.first + b.width || j >= matrix_.sparse();
    const Word place =
        is_run ? i - b.first : b.width + std::lower_bound(rows, rows + b.border, i) - rows;
    return b.values + (j - b.first) * b.stride + place;
  }

  Word column_at(Word block) const {
    return block < blocks_.size() ? blocks_[block].first : plan.n;
  }
  Word values_at(Word block) const {
    return block < blocks_.size() ? blocks_[block].values : plan.square + plan.top * plan.top;
  }

  void add_task(const Supernodes::Task& given) {
    Plan::Task task{};
    task.columns = {column_at(given.first), column_at(given.last)};
    task.values = values_at(given.first), task.targets = plan.targets.size();
    task.rows = given.first < given.thick ? blocks_[given.first].rows : 0;
    task.thin_end = {column_at(given.thick), values_at(given.thick), task.rows};
    task.groups.first = plan.groups.size(), task.value_copies.first = plan.size;
    std::unordered_map<Word, Word> copies;
    const auto target = [&](Word i, Word j) {
      if (j < task.columns.last) return slot(i, j);
      const auto [copy, is_new] = copies.try_emplace(slot(i, j), plan.size);
      if (is_new) plan.additions.push_back({copy->first, Word(plan.size++)});
      return copy->second;
    };
    const auto is_positive = [&](Word j) { return matrix_.is_positive[tree_.node[j]] != 0; };
    for (const Block& b : Range{given.first, given.thick}.of(blocks_)) {
      if (plan.groups.size() == task.groups.first || plan.groups.back().length != b.border)
        plan.groups.push_back({b.border, 0});
      ++plan.groups.back().count, task.thin_end.rows += b.border;
      for (const Word *j = tree_.row.data() + b.rows, *end = j + b.border; j < end; ++j) {
        plan.targets.push_back(2 * target(*j, *j) + (is_positive(*j) == is_positive(b.first)));
        for (const Word* i = j + 1; i < end; ++i) plan.targets.push_back(target(*i, *j));
      }
    }
    task.groups.last = plan.groups.size(), task.value_copies.last = plan.size;
    task.supernodes.first = plan.supernodes.size();
    for (const Block& b : Range{given.thick, given.last}.of(blocks_))
      plan.supernodes.push_back(b), plan.tallest = std::max<Size>(plan.tallest, b.width + b.border);
    task.supernodes.last = plan.supernodes.size();
    const Word number = plan.tasks.size();
    plan.tasks.push_back(task);
    if (!number || given.stage != tree_.tasks[number - 1].stage)
      plan.stages.push_back({number, number});
    ++plan.stages.back().last;
  }

  // Each supernode's updates, in the order of their sources. Gives where they are in the plan.
  std::vector<Range> add_updates() {
    std::vector<Plan::Update> found;
    Words number(plan.n), targets;
    for (Word s = 0; s < plan.supernodes.size(); ++s)
      std::fill_n(&number[plan.supernodes[s].first], plan.supernodes[s].width, s);
    for (Word s = 0; s < plan.tasks.back().supernodes.first; ++s)
      for (Word i = 0; i < plan.supernodes[s].border; ++i) {
        const Word target = number[tree_.row[plan.supernodes[s].rows + i]];
        if (!i || target != targets.back())
          found.push_back({s, i, 0, false}), targets.push_back(target);
        ++found.back().count;
      }
    const Buckets by_target(plan.supernodes.size(), found.size(),
                            [&](Word k) { return targets[k]; });
    std::vector<Range> ranges;
    for (const Block& target : plan.supernodes) {
      const Word first = plan.updates.size();
      for (Word k : by_target[ranges.size()]) {
        found[k].is_packed = packed_cycles(found[k], target) < plain_cycles(found[k], target);
        plan.updates.push_back(found[k]);
      }
      ranges.push_back({first, Word(plan.updates.size())});
    }
    return ranges;
  }

  double plain_cycles(const Plan::Update& update, const Block& target) const {
    const Block& source = plan.supernodes[update.source];
    const double length = source.border - update.row, count = update.count;
    const double each = length == target.width + target.border ? kInRun : kScattered;
    return count * (length - count / 2 + kPerColumn) * (each + kProduct * source.width);
  }

  double packed_cycles(const Plan::Update& update, const Block& target) const {
    const Block& source = plan.supernodes[update.source];
    const double height = target.width + target.border, length = source.border - update.row;
    return source.width *
           (kProduct * target.width * (height - target.width / 2) + kInRun * height + length);
  }

  // The first stage is one round of jobs. A later one takes two: first all that comes from earlier
  // stages, which is shared out by supernodes, and then each task's own work.
  void add_jobs() {
    const std::vector<Range> updates = add_updates();
    const auto close_round = [&] {
      plan.rounds.push_back(
          {plan.rounds.empty() ? 0 : plan.rounds.back().last, Word(plan.jobs.size())});
    };
    const auto add_step = [&](Word target, Range some, bool factors) {
      plan.steps.push_back({target, some, factors}), ++plan.jobs.back().steps.last;
    };
    const auto add_job = [&](Word first, Word last, Word thin) {
      const Word steps = plan.steps.size();
      plan.jobs.push_back({{first, last}, {}, {}, thin, {steps, steps}});
    };
    Words own(updates.size());  // each supernode's first update from its own task
    for (const Range& stage : plan.stages) {
      const bool is_top = stage.last == plan.tasks.size(), is_first = !stage.first && !is_top;
      for (Word t = stage.first; t < stage.last; ++t) {
        const Plan::Task& task = plan.tasks[t];
        const Word end = values_at(tree_.tasks[t].last);
        add_job(task.values, end, is_first ? t : Supernodes::kNone);
        double cycles = 0;
        for (Word s = task.supernodes.first; s < task.supernodes.last; ++s) {
          const Block& block = plan.supernodes[s];
          if (cycles > kLeastJob)
            add_job(plan.jobs.back().cleared.last = block.values, end, Supernodes::kNone),
                cycles = 0;
          for (own[s] = updates[s].first; own[s] < updates[s].last; ++own[s]) {
            const Plan::Update& u = plan.updates[own[s]];
            if (u.source >= task.supernodes.first) break;
            cycles += std::min(plain_cycles(u, block), packed_cycles(u, block));
          }
          add_step(s, {updates[s].first, is_first ? updates[s].last : own[s]}, is_first);
        }
      }
      close_round();
      if (is_first || is_top) continue;
      for (Word t = stage.first; t < stage.last; ++t) {
        add_job(0, 0, t);
        for (Word s = plan.tasks[t].supernodes.first; s < plan.tasks[t].supernodes.last; ++s)
          add_step(s, {own[s], updates[s].last}, true);
      }
      close_round();
    }
    plan.stages.pop_back();
    add_entries();
  }

  // Each addition goes to the job that clears its place.
  void add_entries() {
    Words ends, owners;
    for (Word k = 0; k < plan.jobs.size(); ++k)
      if (plan.jobs[k].cleared.size())
        ends.push_back(plan.jobs[k].cleared.last), owners.push_back(k);
    const auto share_out = [&](std::vector<Plan::Addition>& list, Range Plan::Job::* part) {
      const Buckets by_job(plan.jobs.size(), list.size(), [&](Word k) {
        return owners[std::upper_bound(ends.begin(), ends.end(), list[k].to) - ends.begin()];
      });
      std::vector<Plan::Addition> sorted;
      sorted.reserve(list.size());
      for (Word job = 0; job < plan.jobs.size(); ++job) {
        const Word first = sorted.size();
        for (Word k : by_job[job]) sorted.push_back(list[k]);
        plan.jobs[job].*part = {first, Word(sorted.size())};
      }
      list = std::move(sorted);
    };
    plan.entries.resize(matrix_.entries);
    for (Word e = 0; e < matrix_.entries; ++e) {
      const auto [j, i] =
          std::minmax(tree_.position[matrix_.rows[e]], tree_.position[matrix_.cols[e]]);
      plan.entries[e] = {slot(i, j), e};
    }
    share_out(plan.entries, &Plan::Job::entries), share_out(plan.additions, &Plan::Job::additions);
  }

  void add_copies_of_rows() {
    Words copy(plan.n);
    for (Word t = 0; t < plan.tasks.size(); ++t) {
      Plan::Task& task = plan.tasks[t];
      task.row_copies.first = plan.n + plan.origin.size();
      for (const Block& b : Range{tree_.tasks[t].first, tree_.tasks[t].last}.of(blocks_))
        for (Word *i = tree_.row.data() + b.rows, *end = i + b.border; i < end; ++i) {
          if (*i < task.columns.last) continue;
          if (copy[*i] < task.row_copies.first)
            copy[*i] = plan.n + plan.origin.size(), plan.origin.push_back(*i);
          *i = copy[*i];
        }
      task.row_copies.last = plan.n + plan.origin.size();
    }
    const Buckets by_row(plan.n, plan.origin.size(), [&](Word k) { return plan.origin[k]; });
    for (Plan::Task& task : plan.tasks) {
      task.row_additions.first = plan.row_additions.size();
      for (Word j = task.columns.first; j < task.columns.last; ++j)
        for (Word k : by_row[j]) plan.row_additions.push_back({j, Word(plan.n + k)});
      task.row_additions.last = plan.row_additions.size();
    }
  }

  static constexpr double kPerColumn = 6;  // rows that cost as much as beginning a column
  const Ordered& matrix_;
  Supernodes tree_;
  const std::vector<Block>& blocks_ = tree_.blocks;
  Words block_of_;
};

// A solve's programs, and its analysis, share one plan for as long as any of them lives.
inline std::shared_ptr<const Plan> plan_of(const Ordered& matrix) {
  static auto& mutex = *new std::mutex;
  static auto& known = *new std::map<std::pair<std::size_t, Size>, std::weak_ptr<const Plan>>;
  const std::string_view bytes(reinterpret_cast<const char*>(matrix.table),
                               matrix.words * sizeof(Word));
  const std::lock_guard lock(mutex);
  for (auto each = known.begin(); each != known.end();)
    each = each->second.expired() ? known.erase(each) : std::next(each);
  auto& kept = known[{std::hash<std::string_view>()(bytes), matrix.words}];
  auto plan = kept.lock();
  if (!plan) kept = plan = std::make_shared<const Plan>(std::move(Planner(matrix).plan));
  return plan;
}

}  // namespace engine
