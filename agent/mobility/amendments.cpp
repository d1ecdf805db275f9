#include "agent/mobility/amendments.hpp"

#include "agent/memory/saved_memory.hpp"
#include "agent/mobility/lost_store.hpp"
#include "common/hash.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

void amend(Layout& layout, const wire::Amend& change) {
  if (change.forget_memory()) remove_memory(layout);
  if (change.size_bytes() != 0) {
    const Volume* disk = layout.find(change.disk());
    if (disk == nullptr || disk->kind != VolumeKind::disk) fail("the VM has no such disk.");
    if (change.size_bytes() < disk->size_bytes)
      fail("{} has {}, and a disk can only grow.", disk->name, format_size(disk->size_bytes));
    if (change.size_bytes() > disk->size_bytes && has_saved_memory(layout))
      fail("the VM has just been suspended. Try again.");
    layout.put(change.disk(), VolumeKind::disk,
               round_up(std::min(change.size_bytes(), 2 * kMaxVolumeBytes), kSectorBytes));
  }
  if (change.definition().empty() || change.definition() == layout.definition) return;
  if (change.definition().size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  if (text_of(digest(bytes_of(layout.definition))) != change.replaces_digest())
    fail("the definition has been changed meanwhile. Edit it again.");
  layout.definition = change.definition();
}

}  // namespace

wire::Amend replacement(const std::string& definition, const std::string& original) {
  wire::Amend change;
  change.set_definition(definition);
  change.set_replaces_digest(std::string(text_of(digest(bytes_of(original)))));
  return change;
}

Amendments::Amendments(Catalog& catalog, Mesh& mesh, Store& store, Replication& replication, Runs& runs,
                       Handover& handover)
    : catalog_(catalog), store_(store), replication_(replication), runs_(runs), handover_(handover) {
  mesh.handle(wire::Message::kAmend, [this, &mesh](const Incoming& incoming) {
    const wire::Amend& change = incoming.message.amend();
    apply(change,
          [this, &mesh, asker = static_cast<const Asker&>(incoming), vm = VmId{change.vm()}](const Outcome& error) {
            error ? mesh.reply_done(asker, error) : handover_.reply_with_records(asker, vm);
          });
  });
}

Replica& Amendments::require_primary(VmId vm) {
  Replica& replica = replication_.at(vm).replica;
  const VmRecord* record = catalog_.vm(vm);
  if (const Outcome loss = loss_of_store(catalog_, vm))
    fail(Failure::unreachable, "{} First: vmctl resume {} --force", loss->what(), catalog_.name_of(vm));
  if (record == nullptr || record->term.primary != catalog_.self() || handover_.is_giving(vm) ||
      !replica.is_current() || replica.is_overruled()) {
    fail(Failure::in_use, "the VM is passing from one machine to another. Try again.");
  }
  return replica;
}

void Amendments::apply(const wire::Amend& change, const Handover::Done& done) {
  const VmId vm{change.vm()};
  Replica& replica = require_primary(vm);
  if (change.end_reservation()) {
    catalog_.update(vm, [](VmRecord& record) { record.set_reserved(false); });
    return done(std::nullopt);
  }
  // No client may see a disk change its size.
  const Volume* disk = replica.latest().checkpoint()->layout().find(change.disk());
  if (disk != nullptr && disk->size_bytes < change.size_bytes()) runs_.vacate(vm);
  runs_.change_layout(vm, [&](Layout& layout) { amend(layout, change); });
  replica.checkpoint([done](const Outcome& error, const Mark&) { done(error); });
}

void Amendments::require_free(VmId vm, const std::string& name) const {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) fail("the VM has been deleted.");
  require_valid_name("a snapshot", name);
  const auto live = record->live_labels();
  if (live.size() >= kMaxLabels)
    fail("the VM has {} snapshots and branches, which is the limit. Delete some.", kMaxLabels);
  for (const auto& [id, label] : live) {
    if (label.name == name)
      fail("the VM has a snapshot or branch named {} already. Choose another name, or delete that.", name);
  }
}

// Names the latest durable checkpoint. If a power cut takes the pin, that is still the latest, and is pinned again.
void Amendments::add_label(VmId vm, LabelId id, Label label) {
  require_free(vm, label.name);
  const CheckpointPtr checkpoint = replication_.at(vm).replica.durable_latest();
  label.mark = checkpoint->mark();
  catalog_.update(vm, [&](VmRecord& record) { record.labels[id] = label; });
  store_.pin(vm, label_pin(id), checkpoint);
}

void Amendments::snapshot(VmId vm, LabelId id, const std::string& name, const Handover::Done& done) {
  const auto exists = [&catalog = catalog_, vm, id] {
    const VmRecord* record = catalog.vm(vm);
    return record != nullptr && (record->labels.contains(id) || record->forgotten.contains(id));
  };
  if (exists()) return done(std::nullopt);
  require_free(vm, name);
  require_primary(vm).checkpoint([this, vm, id, name, exists, done](const Outcome& error, const Mark&) {
    done(error || exists() ? error : attempt([&] { add_label(vm, id, {false, name, {}, false, {}}); }));
  });
}

void Amendments::rewind(VmId vm, const CheckpointPtr& source, const Label& kept, const Handover::Done& done) {
  const auto make_idle = [this, vm]() -> Replica& {
    Replica& replica = require_primary(vm);
    runs_.vacate(vm);
    replica.close_head();
    return replica;
  };
  make_idle().checkpoint([this, vm, source, kept, done, make_idle](const Outcome& unsynced, const Mark&) {
    const Outcome error = unsynced ? unsynced : attempt([&] {
      Replica& replica = make_idle();
      if (replica.durable_latest() != replica.latest().checkpoint())
        fail(Failure::in_use, "the VM has just been written. Try again.");
      add_label(vm, catalog_.new_label_id(), kept);
      replica.rewind_to(*source);
      replica.checkpoint([done](const Outcome& failure, const Mark&) { done(failure); });
    });
    if (error) done(error);
  });
}

}  // namespace vmroam
