#include "agent/vault_links/vaults.hpp"

namespace vmroam {

// A machine that knows no vault would take a parked VM for one whose primary is off, and could only take it by force.
std::string obstacle_to_parking(const Catalog& catalog, const VaultLink& link) {
  if (!link.record().settings.parking) return fmt::format("parking on {} is switched off", link.name());
  for (const Member* machine : catalog.machines()) {
    if (!machine->signing_key)
      return fmt::format("{} has not heard of the vault yet, or needs a newer vmroam", machine->name);
  }
  return catalog.machines().size() == 1 ? "the fleet has no other machine" : "";
}

Vaults::Vaults(SharedLoop& loop, FileSystem& files, VaultHost* host, const std::string& data_directory,
               const Identity& identity, Catalog& catalog, Mesh& mesh, const Links& links)
    : records_(loop, files, data_directory, catalog, mesh, vault::Signer(identity.secret).public_key()),
      parts_{loop,           files, host,
             data_directory, links, {catalog, records_, identity.keys(), vault::Signer(identity.secret)}} {
  records_.changed.connect([this](MachineId) { follow_records(); });
  catalog.changed.connect([this](const RecordKey& key, MachineId) {
    for (VaultLink* link : std::vector(live_)) link->follow_catalog(key);
  });
  follow_records();
}

void Vaults::follow_records() {
  live_.clear();
  for (const auto& [id, record] : records_.all()) {
    std::unique_ptr<VaultLink>& link = links_[id];
    if (!link) {
      link = std::make_unique<VaultLink>(parts_, id);
      link->changed.connect([this, &each = *link] { changed(each); });
      link->settled.connect([this] { settled(); });
    }
    if (!record.removed) live_.push_back(link.get());
  }
  std::ranges::sort(live_, {}, &VaultLink::name);
  for (const auto& [id, link] : links_) link->follow_record();
}

VaultLink* Vaults::find(MachineId id) const {
  const auto found = links_.find(id);
  return found == links_.end() ? nullptr : found->second.get();
}

void Vaults::refresh(vault::Depth depth) const {
  for (VaultLink* link : live_) link->refresh(depth);
}

bool Vaults::are_looking_since(Instant since) const {
  return std::ranges::any_of(
      live_, [&](const VaultLink* link) { return link->is_looking_since(since) && !link->is_silent(); });
}

bool Vaults::have_news() const {
  return std::ranges::any_of(live_, [](VaultLink* link) {
    return link->is_in_reach() && !link->trouble() && !link->is_silent() && link->has_news();
  });
}

}  // namespace vmroam
