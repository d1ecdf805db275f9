#include "common/wire/codec.hpp"

#include <google/protobuf/stubs/logging.h>

#include <set>

#include "common/config/address.hpp"
#include "common/text.hpp"
#include "common/wire/values.pb.h"

namespace vmroam {
namespace {

// Far above any real count, and far enough below 2^64 that arithmetic on it is safe.
constexpr uint64_t kMaxCounter = uint64_t{1} << 60;
// Releases up to 0.2.0 keep an entry for each snapshot that was ever deleted.
constexpr size_t kMaxLabelRecords = 16384;
constexpr size_t kMaxTroubleBytes = 512;

// Protocol Buffers would print what it cannot parse, as often as a peer likes.
[[maybe_unused]] auto* const kSilenced = google::protobuf::SetLogHandler(nullptr);

void require(bool holds, const char* what) {
  if (!holds) fail("received a malformed {}", what);
}

int64_t milliseconds_of(WallTime time) { return time.time_since_epoch().count(); }

void encode_ranges(const std::vector<SectorRange>& ranges, wire::Ranges* out) {
  Sector end = 0;
  for (const SectorRange& range : ranges) {
    out->add_gaps_and_lengths(range.start - end);
    out->add_gaps_and_lengths(range.sectors());
    end = range.end;
  }
}

std::vector<SectorRange> decode_ranges(const wire::Ranges& in) {
  const auto& numbers = in.gaps_and_lengths();
  require(numbers.size() % 2 == 0 && static_cast<size_t>(numbers.size()) <= 2 * kMaxReportedRanges, "list of ranges");
  std::vector<SectorRange> ranges;
  Sector end = 0;
  for (int i = 0; i < numbers.size(); i += 2) {
    require(numbers[i] <= kAddressEnd && numbers[i + 1] <= kAddressEnd, "range");
    ranges.push_back({end + numbers[i], end + numbers[i] + numbers[i + 1]});
    end = ranges.back().end;
    require(end <= kAddressEnd, "range");
  }
  return ranges;
}

void encode_cpu(const HostCpu& value, wire::HostCpu* out) {
  out->set_vendor(value.vendor);
  for (const std::string& feature : value.features) out->add_features(feature);
  for (const std::string& model : value.models) out->add_models(model);
}

HostCpu decode_cpu(const wire::HostCpu& in) {
  return {printable(in.vendor().substr(0, kMaxNameLength)),
          {in.features().begin(), in.features().end()},
          {in.models().begin(), in.models().end()}};
}

}  // namespace

WallTime decode_time(int64_t milliseconds) {
  constexpr int64_t kYear2200 = 7'258'118'400'000;
  return WallTime(std::chrono::milliseconds(std::clamp<int64_t>(milliseconds, 0, kYear2200)));
}

void encode(const Error& value, wire::Failure* out) {
  out->set_status(static_cast<uint32_t>(value.failure()));
  out->set_text(value.what());
}

Error decode(const wire::Failure& in) {
  const bool known = in.status() >= 1 && in.status() <= static_cast<uint32_t>(Failure::unreachable);
  return {known ? static_cast<Failure>(in.status()) : Failure::failed, printable(in.text().substr(0, 4096))};
}

void encode(const CheckpointId& value, wire::CheckpointId* out) {
  out->set_machine(number(value.writer.machine));
  out->set_epoch(value.writer.epoch);
  out->set_sequence(value.sequence);
}

CheckpointId decode(const wire::CheckpointId& in) {
  require(in.sequence() < kMaxCounter, "checkpoint id");
  return {{MachineId{in.machine()}, in.epoch()}, in.sequence()};
}

void encode(const TermRank& value, wire::TermRank* out) {
  out->set_takeovers(value.takeovers);
  out->set_forcer(number(value.forcer));
  out->set_handovers(value.handovers);
}

TermRank decode(const wire::TermRank& in) {
  require(in.handovers() < kMaxCounter && in.takeovers() < INT32_MAX, "term");
  return {in.takeovers(), MachineId{in.forcer()}, in.handovers()};
}

void encode(const Term& value, wire::Term* out) {
  encode(value.rank, out->mutable_rank());
  out->set_primary(number(value.primary));
  encode(value.parent, out->mutable_parent());
  encode(value.base, out->mutable_base());
  out->set_switch_id(value.switch_id);
  out->set_store_lost(value.store_lost);
}

Term decode(const wire::Term& in) {
  require(in.primary() != 0, "term");
  return {decode(in.rank()), MachineId{in.primary()}, decode(in.parent()),
          decode(in.base()), in.switch_id(),          in.store_lost()};
}

void encode(const Mark& value, wire::Mark* out) {
  if (!value) return;
  encode(value.id, out->mutable_id());
  encode(value.term, out->mutable_term());
  out->set_time_ms(milliseconds_of(value.time));
}

Mark decode(const wire::Mark& in) { return {decode(in.id()), decode(in.term()), decode_time(in.time_ms())}; }

void encode(const Manifest& value, wire::Manifest* out) {
  encode(value.term, out->mutable_term());
  for (const CheckpointId& id : value.lineage) encode(id, out->add_lineage());
  out->set_rewritten_at(value.rewritten_at);
  if (value.copied_from) encode(value.copied_from, out->mutable_copied_from());
  out->set_definition(value.layout.definition);
  for (const Volume& volume : value.layout.volumes) {
    wire::Volume* added = out->add_volumes();
    added->set_name(volume.name);
    added->set_kind(static_cast<wire::Volume::Kind>(volume.kind));
    added->set_slot(volume.slot);
    added->set_size_bytes(volume.size_bytes);
  }
}

Manifest decode(const wire::Manifest& in) {
  require(static_cast<size_t>(in.lineage_size()) <= kMaxLineage && in.definition().size() <= kMaxDefinitionBytes,
          "manifest");
  Manifest manifest;
  manifest.term = decode(in.term());
  for (const wire::CheckpointId& id : in.lineage()) manifest.lineage.push_back(decode(id));
  manifest.rewritten_at = in.rewritten_at();
  manifest.copied_from = decode(in.copied_from());
  manifest.layout.definition = in.definition();
  std::set<uint32_t> slots;
  for (const wire::Volume& volume : in.volumes()) {
    require(is_valid_name(volume.name()) && manifest.layout.find(volume.name()) == nullptr &&
                wire::Volume::Kind_IsValid(volume.kind()) && volume.slot() < kMaxVolumes &&
                slots.insert(volume.slot()).second && volume.size_bytes() <= kMaxVolumeBytes,
            "volume");
    manifest.layout.volumes.push_back(
        {volume.name(), static_cast<VolumeKind>(volume.kind()), volume.slot(), volume.size_bytes()});
  }
  return manifest;
}

void encode(const std::vector<Piece>& value, wire::Extents* out) {
  std::map<Writer, uint32_t> indexes;
  Piece last;
  for (const Piece& piece : value) {
    const Writer& writer = piece.version.writer;
    const auto [index, added] = indexes.try_emplace(writer, static_cast<uint32_t>(indexes.size()));
    if (added) out->add_writers(uint64_t{number(writer.machine)} << 32 | writer.epoch);
    out->add_gaps(static_cast<int64_t>(piece.range.start - last.range.end));
    out->add_lengths(piece.range.sectors());
    out->add_writer_indexes(index->second);
    out->add_sequence_steps(static_cast<int64_t>(piece.version.sequence - last.version.sequence));
    last = piece;
  }
}

std::vector<Piece> decode(const wire::Extents& in) {
  const int count = in.gaps_size();
  require(in.lengths_size() == count && in.writer_indexes_size() == count && in.sequence_steps_size() == count,
          "list of extents");
  std::vector<Piece> pieces;
  pieces.reserve(static_cast<size_t>(count));
  Piece last;
  for (int i = 0; i < count; ++i) {
    const Sector start = last.range.end + static_cast<uint64_t>(in.gaps(i));
    const uint64_t sequence = last.version.sequence + static_cast<uint64_t>(in.sequence_steps(i));
    require(start < kAddressEnd && in.lengths(i) > 0 && in.lengths(i) <= kAddressEnd - start && sequence > 0 &&
                sequence < kMaxCounter && in.writer_indexes(i) < static_cast<uint32_t>(in.writers_size()),
            "extent");
    const uint64_t writer = in.writers(static_cast<int>(in.writer_indexes(i)));
    last = {{{static_cast<MachineId>(writer >> 32), static_cast<uint32_t>(writer)}, sequence},
            {start, start + in.lengths(i)}};
    pieces.push_back(last);
  }
  return pieces;
}

PublicKey decode_key(std::string_view bytes) {
  PublicKey key{};
  require(bytes.size() == key.size(), "key");
  copy_bytes(bytes_of(bytes), key);
  return key;
}

void encode(const Member& value, wire::Member* out) {
  out->set_id(number(value.id));
  out->set_name(value.name);
  out->set_key(std::string(text_of(value.key)));
  for (const std::string& address : value.addresses) out->add_addresses(address);
  out->set_stamp(value.stamp);
  out->set_removed(value.removed);
  out->set_directory_on(number(value.directory_on));
  out->set_is_cache(value.is_cache);
  out->set_version(value.version);
  if (value.signing_key) out->set_signing_key(std::string(text_of(*value.signing_key)));
  if (!value.host) return;
  out->mutable_host()->set_kvm(value.host->kvm);
  out->mutable_host()->set_cpu(value.host->cpu);
  for (const std::string& type : value.host->machine_types) out->mutable_host()->add_machine_types(type);
  if (value.host->kvm_cpu) encode_cpu(*value.host->kvm_cpu, out->mutable_host()->mutable_kvm_cpu());
  if (value.host->emulated_cpu) encode_cpu(*value.host->emulated_cpu, out->mutable_host()->mutable_emulated_cpu());
}

Member decode(const wire::Member& in) {
  require(in.id() != 0 && is_valid_name(in.name()) && static_cast<size_t>(in.addresses_size()) <= kMaxAddresses &&
              in.stamp() < kMaxCounter,
          "member");
  Member member;
  member.id = MachineId{in.id()};
  member.name = in.name();
  member.key = decode_key(in.key());
  for (const std::string& address : in.addresses()) member.addresses.push_back(parse_address(address).text());
  member.stamp = in.stamp();
  member.removed = in.removed();
  member.directory_on = MachineId{in.directory_on()};
  member.is_cache = in.is_cache();
  member.version = printable(in.version().substr(0, kMaxNameLength));
  if (!in.signing_key().empty()) member.signing_key = decode_key(in.signing_key());
  require(in.host().ByteSizeLong() <= 24 * kKiB, "member");
  const auto& types = in.host().machine_types();
  if (in.has_host()) member.host = {in.host().kvm(), in.host().cpu(), {types.begin(), types.end()}};
  if (in.host().has_kvm_cpu()) member.host->kvm_cpu = decode_cpu(in.host().kvm_cpu());
  if (in.host().has_emulated_cpu()) member.host->emulated_cpu = decode_cpu(in.host().emulated_cpu());
  return member;
}

void encode(const VmRecord& value, wire::Vm* out) {
  out->set_id(number(value.id));
  out->set_name(value.name);
  out->set_created_ms(milliseconds_of(value.created));
  encode(value.term, out->mutable_term());
  out->set_deleted(value.deleted);
  out->set_settings_stamp(value.settings.stamp);
  out->set_peer_protection(value.settings.peer_protection);
  encode(value.reservation.term, out->mutable_reservation_term());
  out->set_reservation_changes(value.reservation.changes);
  for (const auto& [id, label] : value.labels) {
    wire::Label* added = out->add_labels();
    added->set_id(number(id));
    added->set_is_branch(label.is_branch);
    added->set_name(label.name);
    encode(label.mark, added->mutable_mark());
    added->set_deleted(label.deleted);
    for (const MachineId holder : label.holders) added->add_holders(number(holder));
    added->set_seen(label.is_branch && !label.is_new);
    added->set_absorbed(label.absorbed);
  }
  for (const auto& [first, last] : value.forgotten.runs()) {
    out->add_forgotten_labels(number(first));
    out->add_forgotten_labels(number(last) - number(first));
  }
  out->set_kept_until_ms(milliseconds_of(value.kept_until));
  out->set_purged(value.purged);
  out->set_name_stamp(value.name_stamp);
}

VmRecord decode(const wire::Vm& in) {
  require(in.id() != 0 && is_valid_name(in.name()) && in.settings_stamp() < kMaxCounter, "VM record");
  VmRecord record;
  record.id = VmId{in.id()};
  record.name = in.name();
  record.name_stamp = in.name_stamp() % kMaxCounter;
  record.created = decode_time(in.created_ms());
  record.term = decode(in.term());
  record.deleted = in.deleted();
  record.settings = {in.settings_stamp(), in.peer_protection()};
  record.reservation = {decode(in.reservation_term()), in.reservation_changes() % kMaxCounter};
  require(static_cast<size_t>(in.labels_size()) <= kMaxLabelRecords, "VM record");
  for (const wire::Label& stored : in.labels()) {
    Label& label = record.labels[LabelId{stored.id()}] = {
        stored.is_branch(), stored.name(), decode(stored.mark()), stored.deleted(), {}};
    require(is_valid_name(label.name) && label.mark && static_cast<size_t>(stored.holders_size()) <= 16 * kMaxMachines,
            "snapshot");
    for (const uint32_t holder : stored.holders()) label.holders.insert(MachineId{holder});
    label.is_new = stored.is_branch() && !stored.seen();
    label.absorbed = stored.absorbed();
  }
  const auto& runs = in.forgotten_labels();
  for (int i = 0; i < runs.size(); i += 2) {
    require(i + 1 < runs.size() && runs[i + 1] <= UINT64_MAX - runs[i], "VM record");
    record.forgotten.add(LabelId{runs[i]}, LabelId{runs[i] + runs[i + 1]});
  }
  record.kept_until = decode_time(in.kept_until_ms());
  record.purged = in.purged();
  return record;
}

void encode(const Report& value, wire::Report* out) {
  out->set_vm(number(value.vm));
  out->set_machine(number(value.machine));
  out->set_stamp(value.stamp);
  encode(value.latest, out->mutable_latest());
  encode(value.complete, out->mutable_complete());
  encode_ranges(value.have, out->mutable_have());
  out->set_own_after(value.own_after);
  out->set_activity(static_cast<wire::Report::Activity>(value.activity));
  out->set_eager(value.eager);
  out->set_can_fetch_far(value.can_fetch_far);
  for (const CheckpointId& id : value.views) encode(id, out->add_views());
  out->set_usage_stamp(value.usage_stamp);
  out->set_unprotected(value.unprotected);
  out->set_power(static_cast<wire::Report::PowerState>(value.power));
  for (const LabelId id : value.lacked_labels) out->add_lacked_labels(number(id));
  if (!value.damaged.empty()) encode_ranges(value.damaged, out->mutable_damaged());
  out->set_trouble(value.trouble.substr(0, kMaxTroubleBytes));
}

Report decode(const wire::Report& in) {
  require(
      in.stamp() < kMaxCounter && in.usage_stamp() < kMaxCounter && static_cast<size_t>(in.views_size()) <= kMaxViews,
      "report");
  Report report;
  report.vm = VmId{in.vm()};
  report.machine = MachineId{in.machine()};
  report.stamp = in.stamp();
  report.latest = decode(in.latest());
  report.complete = decode(in.complete());
  report.have = decode_ranges(in.have());
  report.own_after = in.own_after();
  report.activity =
      wire::Report::Activity_IsValid(in.activity()) ? static_cast<Activity>(in.activity()) : Activity::running;
  report.eager = in.eager();
  report.can_fetch_far = in.can_fetch_far();
  for (const wire::CheckpointId& id : in.views()) report.views.push_back(decode(id));
  report.usage_stamp = in.usage_stamp();
  report.unprotected = in.unprotected();
  if (wire::Report::PowerState_IsValid(in.power())) report.power = static_cast<PowerState>(in.power());
  require(static_cast<size_t>(in.lacked_labels_size()) <= kMaxLabelRecords, "report");
  for (const uint64_t id : in.lacked_labels()) report.lacked_labels.push_back(LabelId{id});
  report.damaged = decode_ranges(in.damaged());
  report.trouble = printable(in.trouble().substr(0, kMaxTroubleBytes));
  return report;
}

void encode_head(const Checkpoint& checkpoint, const Checkpoint* base, wire::CheckpointDelta* out) {
  encode(checkpoint.id, out->mutable_id());
  out->set_time_ms(milliseconds_of(checkpoint.time));
  if (base != nullptr) encode(base->id, out->mutable_base());
  if (base == nullptr || *base->manifest != *checkpoint.manifest) encode(*checkpoint.manifest, out->mutable_manifest());
}

Checkpoint decode_head(const wire::CheckpointDelta& in, const Checkpoint* base) {
  Checkpoint checkpoint = base != nullptr ? *base : Checkpoint{};
  require(decode(in.base()) == checkpoint.id, "checkpoint base");
  checkpoint.id = decode(in.id());
  checkpoint.time = decode_time(in.time_ms());
  if (in.has_manifest()) checkpoint.manifest = std::make_shared<const Manifest>(decode(in.manifest()));
  require(checkpoint.id && has_data(checkpoint.id) && checkpoint.manifest, "checkpoint");
  return checkpoint;
}

void encode(const MapDifference& value, wire::CheckpointDelta* out) {
  encode(value.extents, out->mutable_extents());
  std::vector<Piece> cleared;
  for (const SectorRange& range : value.cleared) cleared.push_back({zeroes_at(1), range});
  if (!cleared.empty()) encode(cleared, out->mutable_cleared());
}

MapDifference decode_difference(const wire::CheckpointDelta& in) {
  MapDifference difference{{}, decode(in.extents())};
  for (const Piece& piece : decode(in.cleared())) difference.cleared.push_back(piece.range);
  return difference;
}

size_t apply_difference(const wire::CheckpointDelta& in, Checkpoint& checkpoint) {
  const MapDifference difference = decode_difference(in);
  for (const Piece& piece : difference.extents) require(piece.version.sequence <= checkpoint.id.sequence, "extent");
  difference.apply_to(checkpoint.map);
  return difference.cleared.size() + difference.extents.size();
}

}  // namespace vmroam
