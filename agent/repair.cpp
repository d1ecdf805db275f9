#include "agent/repair.hpp"

#include "agent/mobility/lost_store.hpp"
#include "agent/status/block_locations.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

class Repair {
 public:
  Repair(Loop& loop, FileSystem& files, std::string directory, const Identity& identity, const CoreLimits& limits)
      : loop_(loop),
        files_(files),
        directory_(std::move(directory)),
        identity_(identity),
        limits_(limits),
        reserve_(files, directory_, limits.reserve_bytes),
        database_(files, directory_ + "/agent.db", agent_schema(), Salvage::yes) {}

  RepairResult run(const std::function<std::string(const std::string&)>& name_in) {
    open_catalog();
    open_store();
    for (const VmId vm : store_->vms()) {
      if (catalog_->vm(vm) == nullptr && !catalog_->was_deleted(vm)) make_record(vm, name_in);
    }
    for (const auto& [vm, checkpoint] : store_->salvaged()) keep_salvaged(vm, checkpoint);
    store_->check(pieces_in(store_->content()));
    Indexer indexer(*store_, limits_.retention);
    mended_.merge(indexer.check());
    indexer.save();

    RepairResult result{mended_, lost_, {}};
    for (const VmRecord* record : catalog_->vms())
      result.damaged.push_back(
          {catalog_->name_of(record->id), store_->current(record->id), damage_in(*store_, record->id)});
    return result;
  }

 private:
  void open_catalog() {
    const bool dropped_rows = Catalog::drop_unreadable_rows(database_);
    if (dropped_rows || database_.was_salvaged()) {
      database_.transaction(RecordDatabase::Commit::durable, [&] {
        database_.execute("DELETE FROM runs");
        database_.execute("DELETE FROM usage");
      });
    }
    mended_.merge(database_.take_findings());
    catalog_.emplace(loop_, database_, identity_);
    if (dropped_rows)
      lost_.emplace_back("Some records of the fleet were damaged. Other machines will send them again.");
    // A record that is old may name us as the primary of a VM that we have handed on.
    if (database_.was_salvaged() && catalog_->machines().size() > 1) end_own_terms("may have gone on elsewhere");
    database_.finish_salvage();
  }

  void open_store() {
    StoreOptions options{identity_.self.id,     loop_.random(), loop_.wall_time(),
                         limits_.segment_bytes, &reserve_,      last_reported_epoch(*catalog_)};
    const Task open = [&] { store_.emplace(files_, directory_ + "/store", options); };
    if (attempt(open)) {
      options.salvage = Salvage::yes;
      open();
    }
    mended_.insert(store_->findings().begin(), store_->findings().end());
    if (store_->has_lost_writes()) {
      lost_.push_back(fmt::format(
          "Some of the store's log is lost. A copy of the damaged file is in {}/store{}, which you can remove.",
          directory_, kAsideFolder));
      end_own_terms("may have lost its last writes");
    }
  }

  void end_own_terms(const char* why) {
    for (const VmRecord* record : catalog_->vms()) {
      if (end_term_as_lost(*catalog_, record->id))
        lost_.push_back(fmt::format("{0} {1}. To go on: vmctl resume {0} --force", catalog_->name_of(record->id), why));
    }
  }

  // It gives way to the true record in every part, should another member still have that.
  void make_record(VmId vm, const std::function<std::string(const std::string&)>& name_in) {
    const CheckpointPtr latest = store_->pinned(vm, kLatestPin);
    if (!latest || vm == VmId::none || is_unfinished_import(store_->pins(vm), catalog_->self())) return;
    VmRecord record;
    record.id = vm;
    attempt([&] { record.name = name_in(latest->layout().definition); });
    if (!is_valid_name(record.name)) record.name = fmt::format("recovered-{:06x}", number(vm) >> 40);
    const TermRank& chain = latest->manifest->term;
    record.term = {{chain.takeovers, chain.forcer, 0}, catalog_->self(), {}, {}, 0, true};
    for (const auto& [name, checkpoint] : store_->pins(vm)) {
      if (!name.starts_with(kLabelPins) || name.size() != label_pin(LabelId::none).size()) continue;
      const LabelId id = catalog_->new_label_id();
      record.labels[id] = {
          false, "recovered-" + format_time_compactly(checkpoint->time), checkpoint->mark(), false, {}};
      store_->pin(vm, label_pin(id), checkpoint);
    }
    store_->sync();
    catalog_->merge(record);
    lost_.push_back(
        fmt::format("The record of {0} was lost, with its settings and the names of its snapshots. If no other machine "
                    "has it: vmctl resume {0} --force",
                    catalog_->name_of(vm)));
  }

  void keep_salvaged(VmId vm, const CheckpointPtr& checkpoint) {
    if (catalog_->vm(vm) == nullptr) return;
    const LabelId id = catalog_->new_label_id();
    const std::string name = "salvaged-" + format_time_compactly(checkpoint->time).substr(0, 15);
    store_->pin(vm, label_pin(id), checkpoint);
    store_->sync();
    catalog_->update(vm, [&](VmRecord& record) { record.labels[id] = {false, name, checkpoint->mark(), false, {}}; });
    lost_.push_back(
        fmt::format("The snapshot {}@{} also has the later writes that survive, with zeros where they are damaged. It "
                    "is no one instant of the disk, so check its file systems.",
                    catalog_->name_of(vm), name));
  }

  Loop& loop_;
  FileSystem& files_;
  const std::string directory_;
  const Identity& identity_;
  const CoreLimits& limits_;
  Findings mended_;
  std::vector<std::string> lost_;
  Reserve reserve_;
  RecordDatabase database_;
  std::optional<Catalog> catalog_;
  std::optional<Store> store_;
};

}  // namespace

RepairResult repair_data(Loop& loop, FileSystem& files, const std::string& data_directory, const Identity& identity,
                         const std::function<std::string(const std::string&)>& name_in, const CoreLimits& limits) {
  return Repair(loop, files, data_directory, identity, limits).run(name_in);
}

}  // namespace vmroam
