#include "agent/control/new_branches.hpp"

#include "common/units.hpp"

namespace vmroam {

void announce_new_branches(Call& call, VmId vm) {
  const Catalog& catalog = call.core.catalog;
  std::vector<std::string> news;
  call.loop.call([&] {
    if (catalog.vm(vm) == nullptr) return;
    for (const auto& [id, label] : catalog.vm(vm)->live_labels()) {
      if (!label.is_new) continue;
      if (const CheckpointPtr current = call.core.store.current(vm); current && current->descends_from(label.mark.id)) {
        news.push_back(fmt::format(
            "{0} has gone on without its saved memory. That is kept as branch {1}. To look: vmctl branch list {0}",
            catalog.name_of(vm), label.name));
        continue;
      }
      news.push_back(
          fmt::format("{0} does not have the work that was done on {1} until {2} ago. That is kept as branch {3}. To "
                      "look: vmctl branch "
                      "list {0}",
                      catalog.name_of(vm), catalog.name_of(label.mark.id.writer.machine),
                      format_duration(call.loop.wall_time() - label.mark.time), label.name));
    }
  });
  for (const std::string& text : news) call.notice(text);
}

void note_branch_seen(Call& call, VmId vm, const std::string& name) {
  const auto note = [&](VmRecord& record) {
    for (const auto& [id, label] : record.live_labels()) {
      if (label.name == name) record.labels.at(id).is_new = false;
    }
  };
  // On a full disk, looking still works.
  attempt([&] { call.loop.call([&] { call.core.catalog.update(vm, note); }); });
}

}  // namespace vmroam
