#include "agent/mobility/amendments.hpp"

#include "agent/memory/saved_memory.hpp"
#include "common/hash.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

void amend(Layout& layout, const wire::Amend& change) {
  if (change.forget_memory()) remove_memory(layout);
  if (change.definition().empty() || change.definition() == layout.definition) return;
  if (change.definition().size() > kMaxDefinitionBytes) fail("the XML is larger than 1 MiB, which is the limit.");
  if (text_of(digest(bytes_of(layout.definition))) != change.replaces_digest())
    fail("the definition has been changed meanwhile. Edit it again.");
  layout.definition = change.definition();
}

}  // namespace

Amendments::Amendments(Replication& replication, Runs& runs, Handover& handover)
    : replication_(replication), runs_(runs), handover_(handover) {
  Mesh& mesh = replication.services().mesh;
  mesh.handle(wire::Message::kAmend, [this, &mesh](const Incoming& incoming) {
    const wire::Amend& change = incoming.message.amend();
    apply(change,
          [this, &mesh, asker = static_cast<const Asker&>(incoming), vm = VmId{change.vm()}](const Outcome& error) {
            error ? mesh.reply_done(asker, error) : handover_.reply_with_records(asker, vm);
          });
  });
}

void Amendments::apply(const wire::Amend& change, const Handover::Done& done) {
  const VmId vm{change.vm()};
  const Catalog& catalog = replication_.services().catalog;
  Replica& replica = replication_.at(vm).replica;
  const VmRecord* record = catalog.vm(vm);
  if (record == nullptr || record->term.primary != catalog.self() || handover_.is_giving(vm) || !replica.is_current()) {
    fail(Failure::in_use, "the VM is passing from one machine to another. Try again.");
  }
  runs_.change_layout(vm, [&](Layout& layout) { amend(layout, change); });
  replica.checkpoint([done](const Outcome& error, const Mark&) { done(error); });
}

}  // namespace vmroam
