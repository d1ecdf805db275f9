#include "agent/vault/collection.hpp"

#include "agent/vault/pack_writer.hpp"
#include "agent/vault/uploads.hpp"
#include "common/os/process.hpp"

namespace vmroam::vault {
namespace {

// A pack with less in use is copied. That bounds a vault at 1.43 times what it keeps.
constexpr uint64_t kLeastUsePercent = 70;
constexpr uint64_t kSmallPackShare = 16;
// A claim outlives its term by so long, for a machine that is slow to hear who won.
constexpr Duration kClaimLifetime = 7 * 24h;
constexpr uint64_t kCopyReadBytes = 2 * kMiB;
// Each pass looks through all locations, and keeps those of its packs in memory.
constexpr size_t kPacksPerPass = 8;

// For each pack of a survey, which of its sectors are in use.
using Use = std::vector<std::vector<bool>>;

// A point that cannot be read might need any pack.
void require_readable(Session& session, const Survey& survey) {
  session.require_fresh();
  session.require_all_entries();
  for (const auto& [name, error] : survey.unreadable) {
    if (name.kind != Kind::pack && name.kind != Kind::claim)
      fail("no garbage is collected, since {}. Run: vmctl vault check NAME", error.what());
  }
}

// The points that stay, and those that no notice has doomed yet.
std::vector<const SurveyedPoint*> roots_of(const Survey& survey, const std::set<PointKey>& kept) {
  std::vector<const SurveyedPoint*> roots = survey.best_points();
  std::erase_if(roots,
                [&](const SurveyedPoint* point) { return !point->has_safe_map && !kept.contains(point->key()); });
  return roots;
}

Use use_by(Objects& objects, const Survey& survey, const std::vector<const SurveyedPoint*>& roots) {
  Use use;
  for (const SurveyedPack& each : survey.packs) use.emplace_back(each.pack->sectors());
  const auto mark = [&](const Piece& piece) {
    survey.locations.visit(piece.range, piece.version, [&](const Locations::Entry& entry) {
      std::fill_n(use[entry.value.pack].begin() + entry.value.sector, entry.range.sectors(), true);
    });
  };
  std::set<PointKey> marked;
  for (const SurveyedPoint* point : roots) {
    const SurveyedPoint* base = survey.base_of(*point);
    while (base != nullptr && !marked.contains(base->key())) base = survey.base_of(*base);
    survey.visit_map(objects, *point, base != nullptr ? base->head.id.sequence : 0, mark);
    marked.insert(point->key());
  }
  return use;
}

bool has_unmended_damage(const Survey& survey, const SurveyedPack& pack) {
  bool is_missing = false;
  for (const Piece& piece : pack.damaged) survey.visit_missing(piece, [&](SectorRange) { is_missing = true; });
  return is_missing;
}

// Returns how many sectors of each pack's frames are in use, under its own names and those of its overlays. It leaves
// out the packs that must stay as they are, and the overlays that are in use, which go when their holders do.
std::map<ObjectId, uint64_t> use_of_frames(Session& session, const Survey& survey,
                                           const std::vector<const SurveyedPoint*>& roots) {
  const Use use = use_by(session.objects(), survey, roots);
  const bool lacks_blocks = !std::ranges::all_of(roots, &SurveyedPoint::is_whole);
  // The store may withhold an overlay for a while.
  const bool lacks_memory = std::ranges::any_of(roots, [](const SurveyedPoint* point) {
    return !point->is_whole() && point->head.layout().find(VolumeKind::memory) != nullptr;
  });
  std::set<ObjectId> staying = session.needs().early;
  std::map<ObjectId, uint64_t> used;
  for (size_t index = 0; index < use.size(); ++index) {
    const SurveyedPack& each = survey.packs[index];
    const auto sectors = static_cast<uint64_t>(std::count(use[index].begin(), use[index].end(), true));
    used.try_emplace(each.pack->id);
    used[each.pack->holder] += sectors;
    if (each.is_doomed || (each.is_early && lacks_memory) || (each.pack->is_overlay() && sectors != 0))
      staying.insert(each.pack->id);
    // The damage may be a passing fault of the store's, which a check would take back.
    if (lacks_blocks && has_unmended_damage(survey, each)) staying.insert({each.pack->id, each.pack->holder});
  }
  std::erase_if(used, [&](const auto& entry) { return staying.contains(entry.first); });
  return used;
}

// It chooses packs of which no more than `copy_bytes` are in use, in all.
std::set<ObjectName> choose_garbage(Session& session, const Survey& survey, uint64_t copy_bytes) {
  const std::set<PointKey> kept = points_to_keep(survey, session.needs());
  std::set<ObjectName> garbage;
  std::vector<const SurveyedPoint*> roots = survey.best_points();
  std::erase_if(roots, [&](const SurveyedPoint* point) { return !kept.contains(point->key()); });
  for (const auto& [id, point] : survey.points) {
    if (std::ranges::count(roots, &point) == 0 || !point.has_safe_map) garbage.insert(point.name);
  }
  // Each is stored again on another base, and so are those that are then left without one.
  for (const SurveyedPoint* point : roots) {
    if (point->base && !kept.contains({point->vm, point->base})) garbage.insert(point->name);
  }

  const std::map<ObjectId, uint64_t> use = use_of_frames(session, survey, roots);
  std::multimap<uint64_t, ObjectName> small;
  std::multimap<uint64_t, ObjectName> sparse;
  for (const SurveyedPack& each : survey.packs) {
    const Pack& pack = *each.pack;
    if (!use.contains(pack.id)) continue;
    const uint64_t used = use.at(pack.id);
    if (used * 100 < kLeastUsePercent * pack.sectors()) sparse.emplace(used, pack.name());
    if (pack.sectors() * kSectorBytes < session.limits().pack_bytes / kSmallPackShare) small.emplace(used, pack.name());
  }
  if (small.size() > session.limits().loose_objects) sparse.merge(small);
  for (const auto& [used, name] : sparse) {
    if (used * kSectorBytes <= copy_bytes && garbage.insert(name).second) copy_bytes -= used * kSectorBytes;
  }
  for (const auto& [name, error] : survey.unreadable) {
    if (name.kind == Kind::pack && error.system_error() == kDamaged) garbage.insert(name);
  }
  std::erase_if(garbage, [&](const ObjectName& name) { return survey.doomed.contains(name); });
  return garbage;
}

// Stores the maps of roots again that rest on a doomed object, oldest first, so that each can rest on the last.
void rescue_maps(Session& session, const Survey& survey, const std::vector<const SurveyedPoint*>& roots,
                 std::optional<ObjectName>& written) {
  std::vector<const SurveyedPoint*> bases;
  std::set<PointKey> safe;
  for (const SurveyedPoint* point : roots) {
    const bool stands =
        !survey.doomed.contains(point->name) && (!point->base || safe.contains({point->vm, point->base}));
    if (!stands) {
      Point copy = *point;
      copy.base = {};
      for (const SurveyedPoint* base : bases) {
        if (base->vm == copy.vm && base->head.id.sequence < copy.head.id.sequence && copy.head.extends(base->head.id))
          copy.base = base->head.id;
      }
      const auto extents = [&](const VisitPiece& visit) {
        survey.visit_map(session.objects(), *point, copy.base.sequence, visit);
      };
      written = session.objects().write(Kind::checkpoint, encode_point(copy, extents));
    }
    if (!point->is_lasting) continue;
    safe.insert(point->key());
    bases.push_back(point);
  }
}

// Copies what is in use of one pack. Returns false if some of that cannot be read.
bool copy_pack(Objects& objects, const Pack& pack, const std::vector<Locations::Entry>& located,
               const std::vector<bool>& use, PackWriter& writer) {
  std::map<uint32_t, Bytes> frames;
  bool is_whole = true;
  for (const Locations::Entry& entry : located) {
    for (Sector done = 0; done < entry.range.sectors();) {
      const uint32_t sector = entry.value.advanced(done).sector;
      const uint32_t index = pack.frame_with(sector);
      const Pack::Frame frame = pack.frame(index);
      const Sector most = std::min<Sector>(entry.range.sectors() - done, frame.end_sector - sector);
      Sector count = 1;
      while (count < most && use[sector + count] == use[sector]) ++count;
      const SectorRange range{entry.range.start + done, entry.range.start + done + count};
      done += count;
      if (!use[sector]) continue;
      if (!frames.contains(index)) {
        frames.clear();
        // Nobody waits for a collection, so it need not hold two packs at once.
        writer.await_puts(0);
        auto read = read_frames(objects, pack, index, pack.frames_for(index, kCopyReadBytes));
        if (!read) return false;
        for (uint32_t each = 0; each < read->size(); ++each) frames[index + each] = std::move((*read)[each]);
      }
      const ByteView data = frames.at(index);
      is_whole = is_whole && !data.empty();
      if (!data.empty())
        writer.add({entry.space, range}, data.subspan((sector - frame.sector) * kSectorBytes, range.bytes()));
    }
  }
  return is_whole;
}

struct Rescue {
  std::optional<ObjectName> written;  // This is the last object that it stored.
  std::set<ObjectName> stuck;         // These packs have blocks that are in use, and could not be read.
};

// Makes the roots whole without any doomed object.
Rescue rescue(Session& session, const Survey& survey) {
  const std::vector<const SurveyedPoint*> roots = roots_of(survey, points_to_keep(survey, session.needs()));
  Rescue result;
  rescue_maps(session, survey, roots, result.written);
  const Use use = use_by(session.objects(), survey, roots);
  std::vector<uint32_t> to_copy;
  uint64_t total = 0;
  for (uint32_t index = 0; index < use.size(); ++index) {
    if (!survey.packs[index].is_doomed || std::find(use[index].begin(), use[index].end(), true) == use[index].end())
      continue;
    to_copy.push_back(index);
    total += survey.packs[index].pack->size_bytes;
  }
  // A survey leaves holes in the heap that are too small for a pack.
  if (!to_copy.empty()) release_free_memory();
  PackWriter writer(session);
  uint64_t done = 0;
  for (size_t first = 0; first < to_copy.size(); first += kPacksPerPass) {
    std::map<uint32_t, std::vector<Locations::Entry>> batch;
    for (size_t each = first; each < std::min(to_copy.size(), first + kPacksPerPass); ++each) batch[to_copy[each]];
    survey.locations.visit_all([&](const Locations::Entry& entry) {
      if (const auto found = batch.find(entry.value.pack); found != batch.end()) found->second.push_back(entry);
    });
    for (auto& [index, located] : batch) {
      const Pack& pack = *survey.packs[index].pack;
      session.progress(std::exchange(done, done + pack.size_bytes), total);
      std::ranges::sort(located, {}, [](const Locations::Entry& entry) { return entry.value.sector; });
      if (!copy_pack(session.objects(), pack, located, use[index], writer))
        result.stuck.insert({pack.name(), pack.holder_name()});
    }
  }
  if (const std::optional<ObjectName> index = writer.finish()) result.written = index;
  return result;
}

bool is_ripe(const Notice& notice, WallTime now, Duration delay) {
  // One from the future was written under a wrong clock, and must not wait for years.
  return !notice.doomed.empty() && (delay == 0s || std::chrono::abs(now - notice.time) >= delay);
}

// Returns false if there is none, whatever may be copied.
bool doom_garbage(Session& session, uint64_t copy_bytes) {
  const std::vector<SurveyedPack> earlier = session.survey()->packs;
  SurveyPtr survey = session.look(std::nullopt, Depth::thorough);
  require_readable(session, *survey);
  std::set<ObjectName> garbage = choose_garbage(session, *survey, copy_bytes);
  // The point of a pack that has only just come may be too new for the list.
  std::set<ObjectName> young;
  for (const SurveyedPack& each : survey->packs) young.insert(each.pack->name());
  for (const SurveyedPack& each : earlier) young.erase(each.pack->name());
  std::erase_if(garbage, [&](const ObjectName& name) { return young.contains(name); });
  if (garbage.empty()) return copy_bytes != UINT64_MAX && !choose_garbage(session, *survey, UINT64_MAX).empty();
  // Only so that no backup looks unsafe for a day. What counts is the rescue after the notice.
  survey = with_doomed(session.objects(), *survey, garbage);
  for (const ObjectName& name : rescue(session, *survey).stuck) garbage.erase(name);
  survey.reset();
  session.look(session.objects().write(Kind::notice, Notice{session.objects().wall_time(), garbage}.encode()));
  return true;
}

void delete_doomed(Session& session, Duration delay) {
  Objects& objects = session.objects();
  std::map<ObjectId, Notice> ripe = session.survey()->notices;
  std::erase_if(ripe, [&](const auto& entry) { return !is_ripe(entry.second, objects.wall_time(), delay); });
  if (ripe.empty()) return;
  const SurveyPtr survey = session.look();
  require_readable(session, *survey);
  // Whoever removed a notice has carried it out.
  std::erase_if(ripe, [&](const auto& entry) { return !survey->notices.contains(entry.first); });
  const Rescue rescued = rescue(session, *survey);
  if (rescued.written) {
    const SurveyPtr after = session.look(rescued.written);
    const std::set<PointKey> kept = points_to_keep(*after, session.needs());
    for (const SurveyedPoint* point : survey->best_points()) {
      const SurveyedPoint* now = after->find(point->key());
      if (rescued.stuck.empty() && point->is_whole() && kept.contains(point->key()) && !now->is_safe)
        fail("what was copied out of the garbage has not all arrived, so nothing is deleted. Try again later.");
    }
  }

  Notice next{objects.wall_time()};
  std::set<ObjectName> due;
  for (const auto& [id, notice] : ripe) {
    for (const ObjectName& name : notice.doomed) (rescued.stuck.contains(name) ? next.doomed : due).insert(name);
  }
  for (const SurveyedPack& each : survey->packs) {
    if (each.pack->is_overlay() && due.contains(each.pack->holder_name())) objects.remove(each.pack->name());
  }
  for (const ObjectName& name : due) objects.remove(name);
  const ObjectName marker = objects.write(Kind::notice, next.encode());
  std::set<ObjectId> left;
  for (const SurveyedPack& each : survey->packs) left.insert(each.pack->id);
  for (const auto& [id, notice] : survey->notices) {
    const auto is_left = [&](const auto& damage) { return left.contains(damage.first); };
    if (ripe.contains(id) || (notice.doomed.empty() && std::ranges::none_of(notice.damaged, is_left)))
      objects.remove({Kind::notice, id});
  }
  session.look(marker);
}

std::vector<ObjectName> old_claims(Session& session, const Survey& survey) {
  const Needs needs = session.needs();
  std::vector<ObjectName> names;
  for (const auto& [id, claim] : survey.claims) {
    const bool is_over = needs.deleted.contains(claim.vm) ||
                         (needs.terms.contains(claim.vm) && needs.terms.at(claim.vm).rank > claim.term);
    if (is_over && session.objects().wall_time() - claim.time > kClaimLifetime) names.push_back({Kind::claim, id});
  }
  return names;
}

}  // namespace

bool has_garbage(Session& session) {
  const SurveyPtr survey = session.survey();
  if (survey->doomed.empty()) return !choose_garbage(session, *survey, UINT64_MAX).empty();
  return std::ranges::any_of(survey->notices, [&](const auto& entry) {
    return is_ripe(entry.second, session.objects().wall_time(), kDoomDelay);
  });
}

Collected collect(Session& session, Duration delay) {
  const uint64_t before = session.look()->size_bytes;
  // A store may be full. So what is due goes first, then what needs no copying, and then more in each round.
  delete_doomed(session, delay);
  const uint64_t pack_bytes = session.limits().pack_bytes;
  const std::vector<uint64_t> rounds =
      delay == 0s ? std::vector<uint64_t>{0, pack_bytes, 8 * pack_bytes, 64 * pack_bytes, UINT64_MAX}
                  : std::vector<uint64_t>{0, UINT64_MAX};
  for (const uint64_t copy_bytes : rounds) {
    if (!doom_garbage(session, copy_bytes)) break;
    delete_doomed(session, delay);
  }
  SurveyPtr survey = session.survey();
  merge_indexes(session, *survey, true);
  for (const ObjectName& name : old_claims(session, *survey)) session.objects().remove(name);

  survey = session.look();
  Collected collected{before - std::min(before, survey->size_bytes), 0};
  for (const SurveyedPack& each : survey->packs) collected.doomed_bytes += each.is_doomed ? each.pack->size_bytes : 0;
  return collected;
}

void forget(Session& session, VmId vm) {
  const SurveyPtr survey = session.look();
  std::multimap<uint64_t, ObjectName, std::greater<>> newest_first;
  for (const auto& [id, point] : survey->points) {
    if (point.vm == vm) newest_first.emplace(point.head.id.sequence, point.name);
  }
  for (const auto& [sequence, name] : newest_first) session.objects().remove(name);
  session.look();
}

}  // namespace vmroam::vault
