#include "agent/api/history_api.hpp"

#include "agent/core.hpp"
#include "common/units.hpp"

namespace vmroam {

LabelId HistoryApi::new_label_id() const {
  return loop_.call([&] { return core_.catalog.new_label_id(); });
}

void HistoryApi::snapshot(VmId vm, LabelId id, const std::string& name) const {
  complete([&](const auto& done) { core_.amendments.snapshot(vm, id, name, done); });
}

void HistoryApi::erase_label(VmId vm, LabelId id, const Mark& seen) const {
  loop_.call([&] {
    core_.catalog.update(vm, [&](VmRecord& record) {
      if (record.labels.contains(id) && record.labels[id].mark.id == seen.id) record.labels[id].deleted = true;
    });
  });
}

void HistoryApi::rewind(VmId vm, const CheckpointPtr& source, const Label& kept) const {
  complete([&](const auto& done) { core_.amendments.rewind(vm, source, kept, done); });
}

std::vector<std::pair<std::string, CheckpointPtr>> HistoryApi::automatic(VmId vm) const {
  return loop_.call([&] { return core_.replication.at(vm).history.checkpoints(); });
}

bool HistoryApi::erase_automatic(VmId vm, const std::string& name) const {
  return loop_.call([&] { return core_.replication.at(vm).history.erase(name); });
}

void HistoryApi::announce_new_branches(VmId vm, Reporter& reporter) const {
  const Catalog& catalog = core_.catalog;
  std::vector<std::string> news;
  loop_.call([&] {
    if (catalog.vm(vm) == nullptr) return;
    for (const auto& [id, label] : catalog.vm(vm)->live_labels()) {
      if (!label.is_new) continue;
      const CheckpointPtr current = core_.store.current(vm);
      const std::string loss = current && current->descends_from(label.mark.id)
                                   ? "has gone on without its saved memory"
                                   : fmt::format("does not have the work that was done on {} until {} ago",
                                                 catalog.name_of(label.mark.id.writer.machine),
                                                 format_duration(loop_.wall_time() - label.mark.time));
      news.push_back(fmt::format("{0} {1}. That is kept as branch {2}. To look: vmctl branch list {0}",
                                 catalog.name_of(vm), loss, label.name));
    }
  });
  for (const std::string& text : news) reporter.notice(text);
}

void HistoryApi::note_branch_seen(VmId vm, const std::string& name) const {
  const auto note = [&](VmRecord& record) {
    for (const auto& [id, label] : record.live_labels()) {
      if (label.name == name) record.labels.at(id).is_new = false;
    }
  };
  attempt([&] { loop_.call([&] { core_.catalog.update(vm, note); }); });
}

}  // namespace vmroam
