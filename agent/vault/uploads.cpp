#include "agent/vault/uploads.hpp"

#include "agent/vault/overlays.hpp"
#include "agent/vault/references.hpp"
#include "common/units.hpp"

namespace vmroam::vault {
namespace {

constexpr int kUploadRounds = 3;
constexpr size_t kPacksPerIndex = 8;
constexpr uint64_t kReadBytes = kMiB;
constexpr uint64_t kSmallIndexBytes = 256 * kKiB;

// Calls `visit` with what the vault lacks of a checkpoint, in pieces of a size to read.
void visit_needed(const Survey& survey, const Upload& upload, const VisitPiece& visit) {
  const SurveyedPoint* base = survey.base_for(upload.vm, *upload.checkpoint);
  upload.checkpoint->map.visit_newer(
      base != nullptr ? base->head.id.sequence : 0, kEverywhere, [&](const Extent& extent) {
        survey.visit_unsafe({extent.value, extent.range}, [&](SectorRange unsafe) {
          for_each_aligned(unsafe, kReadBytes / kSectorBytes, [&](SectorRange part) { visit({extent.value, part}); });
        });
      });
}

// Gives the writer the pages of a piece of saved memory that no overlay takes.
void add_memory(const Piece& piece, ByteSpan data, OverlayMaker& overlays, ReferenceMaker& references,
                PackWriter& writer) {
  references.replace_pages(piece, data);
  for_each_aligned(piece.range, kBlockSectors, [&](SectorRange range) {
    const ByteView page = slice(data, piece.range, range);
    if (!overlays.take({piece.version, range}, page)) writer.add({piece.version, range}, page);
  });
}

// A pack that is on its way has pages that would have to go anyway.
EarlyPacks await_early_packs(Session& session, const EarlyPages& early) {
  for (; early.is_storing(); session.pause(50ms)) session.progress(0, 0);
  return sound_among(early.packs(), *session.survey());
}

// Returns the last object that it wrote, if any.
std::optional<ObjectName> send_blocks(Session& session, Store& store, const Survey& survey, const Upload& upload,
                                      const EarlyPages* early) {
  uint64_t total = 0;
  visit_needed(survey, upload, [&](const Piece& piece) { total += piece.range.bytes(); });
  uint64_t done = 0;
  PackWriter writer(session);
  ReferenceMaker references(session.reference_secret(), store, upload.checkpoint, upload.used);
  OverlayMaker overlays(early != nullptr ? await_early_packs(session, *early) : EarlyPacks());
  Bytes data;
  visit_needed(survey, upload, [&](const Piece& wanted) {
    session.progress(done, total);
    done += wanted.range.bytes();
    data.clear();
    size_t offset = 0;
    for (const Piece& piece : store.read_pieces({wanted}, data)) {
      const ByteSpan bytes = ByteSpan(data).subspan(offset, piece.range.bytes());
      if (is_in_volume(*upload.checkpoint, VolumeKind::memory, piece.range)) {
        add_memory(piece, bytes, overlays, references, writer);
      } else {
        writer.add(piece, bytes);
      }
      offset += bytes.size();
    }
    if (writer.unindexed().size() >= kPacksPerIndex)
      merge_indexes(session, *look_after(session, writer.write_index()), false);
  });
  writer.end_pack();
  overlays.write(writer);
  return writer.write_index();
}

}  // namespace

SurveyPtr look_after(Session& session, const std::optional<ObjectName>& written, Depth depth) {
  SurveyPtr survey = session.look(std::nullopt, depth);
  if (!written || survey->log.contains(*written) || !session.objects().get(*written, 0, 1)) return survey;
  survey.reset();
  return session.look(written, depth);
}

std::optional<ObjectName> announce(Objects& objects, const Survey& survey, const Upload& upload) {
  const Checkpoint& checkpoint = *upload.checkpoint;
  if (const SurveyedPoint* there = survey.find({upload.vm, checkpoint.id});
      there != nullptr && there->has_safe_map && (there->is_lasting || !upload.is_lasting))
    return std::nullopt;
  const SurveyedPoint* base = survey.base_for(upload.vm, checkpoint);
  const Point point{upload.vm,
                    upload.vm_name,
                    {checkpoint.id, checkpoint.time, checkpoint.manifest, {}},
                    base != nullptr ? base->head.id : CheckpointId(),
                    upload.is_lasting};
  return objects.write(Kind::checkpoint, encode_point(point, checkpoint.map));
}

void upload(Session& session, Store& store, const Upload& upload) {
  SurveyPtr survey = session.survey();
  const SurveyedPoint* point = nullptr;
  for (int round = 0; round < kUploadRounds && (point == nullptr || !point->is_safe); ++round) {
    const std::optional<ObjectName> announced = announce(session.objects(), *survey, upload);
    // The early packs may be why the first round was not enough.
    const std::optional<ObjectName> index =
        send_blocks(session, store, *survey, upload, round == 0 ? upload.early.get() : nullptr);
    survey.reset();
    survey = look_after(session, index ? index : announced, upload.is_lasting ? Depth::counted : Depth::usual);
    point = survey->find({upload.vm, upload.checkpoint->id});
    if (upload.is_partial && point != nullptr && !point->is_whole()) return;
  }
  if (point != nullptr && point->missing_bytes != 0) {
    throw Error(Failure::failed,
                fmt::format("{} of {} is neither in the vault nor on this machine. 'vmctl status' shows where it is.",
                            format_size(point->missing_bytes), upload.vm_name),
                ENODATA);
  }
  if (point == nullptr || !point->is_safe)
    fail("the store does not keep what it is given, or is being collected. 'vmctl vault check NAME' says more.");
  // A store may refuse to delete, and is still good for backups.
  attempt([&] {
    for (const ObjectName& name : superseded_points(*survey, session.needs(), *point)) session.objects().remove(name);
    merge_indexes(session, *survey, false);
  });
}

void merge_indexes(Session& session, const Survey& survey, bool is_thorough) {
  if (!is_thorough && survey.unindexed.empty() && survey.indexes.size() <= session.limits().loose_objects) return;
  std::set<ObjectId> present;
  for (const SurveyedPack& each : survey.packs) present.insert(each.pack->id);
  std::vector<ObjectName> parts;
  bool has_dead = false;
  for (const auto& [id, packs] : survey.indexes) {
    const auto dead = std::ranges::count_if(packs, [&](ObjectId pack) { return !present.contains(pack); });
    const bool is_stale = is_thorough && 4 * dead > std::ssize(packs);
    if (is_stale || survey.log.at({Kind::index, id}) < kSmallIndexBytes) parts.push_back({Kind::index, id});
    has_dead = has_dead || is_stale;
  }
  if (parts.size() <= session.limits().loose_objects && !has_dead && survey.unindexed.empty()) return;

  // Each pack ends with its own index, so nothing is lost whatever happens to these.
  Objects& objects = session.objects();
  std::vector<PackIndex> merged = survey.unindexed;
  for (const ObjectName& name : parts)
    std::ranges::move(decode_indexes(objects.read(name, survey.log.at(name)).value_or("")), std::back_inserter(merged));
  std::erase_if(merged, [&](const PackIndex& index) { return present.erase(index.pack) == 0; });
  if (!merged.empty()) objects.write(Kind::index, encode_indexes(merged));
  for (const ObjectName& name : parts) objects.remove(name);
}

}  // namespace vmroam::vault
