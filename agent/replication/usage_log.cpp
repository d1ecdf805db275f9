#include "agent/replication/usage_log.hpp"

#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kBootTime = 3min;
constexpr Duration kSaveGap = 10min;

using Numbers = google::protobuf::RepeatedField<int64_t>;

void encode_list(const std::vector<SectorRange>& ranges, Numbers* out) {
  Sector end = 0;
  for (const SectorRange& range : ranges) {
    out->Add(static_cast<int64_t>(range.start - end));
    out->Add(static_cast<int64_t>(range.sectors()));
    end = range.end;
  }
}

std::vector<SectorRange> decode_list(const Numbers& in) {
  std::vector<SectorRange> ranges;
  Sector end = 0;
  for (int i = 0; i + 1 < in.size() && ranges.size() < kMaxUsageRanges; i += 2) {
    const Sector start = end + static_cast<Sector>(in[i]);
    end = start + static_cast<Sector>(in[i + 1]);
    if (start >= end || end > kAddressEnd) fail("received a malformed list of used blocks");
    ranges.push_back({start, end});
  }
  return ranges;
}

void encode_usage(const Usage& usage, wire::Usage* out) {
  out->set_stamp(usage.stamp);
  encode_list(usage.boot, out->mutable_boot());
  encode_list(usage.recent, out->mutable_recent());
}

Usage decode_usage(const wire::Usage& in) {
  return {in.stamp() % (uint64_t{1} << 59), decode_list(in.boot()), decode_list(in.recent())};
}

}  // namespace

UsageLog::UsageLog(const Services& services, Replica& replica)
    : services_(services),
      replica_(replica),
      timer_(services.loop, [this] { fetch_newer(); }),
      run_timer_(services.loop, [this] {
        run_timer_.after(kSaveGap);
        save_run();
        const Lock lock(run_->mutex);
        run_->recorder.end_boot();
      }) {
  attempt([&] {
    Query row = services.database.query("SELECT record FROM usage WHERE vm = ?", number(replica.vm()));
    if (row.next()) usage_ = decode_usage(parse<wire::Usage>(row.bytes(0), "usage"));
  });
  replica.announce(&Report::usage_stamp, usage_.stamp);
}

std::vector<SectorRange> UsageLog::ranges_so_far() const {
  const Usage usage = so_far();
  RangeSet used;
  for (const auto* ranges : {&usage.boot, &usage.recent}) {
    for (const SectorRange& range : *ranges) used.assign(range);
  }
  std::vector<SectorRange> merged;
  used.visit_all([&](const RangeSet::Entry& entry) { merged.push_back(entry.range); });
  return merged;
}

std::shared_ptr<RunUsage> UsageLog::begin_run(bool booting) {
  run_timer_.after(kBootTime);
  run_ = std::make_shared<RunUsage>();
  if (!booting) {
    const Lock lock(run_->mutex);
    run_->recorder.end_boot();
  }
  return run_;
}

void UsageLog::end_run() {
  save_run();
  run_.reset();
  run_timer_.cancel();
}

Usage UsageLog::so_far() const {
  if (!run_) return usage_;
  Lock lock(run_->mutex);
  const UsageRecorder recorder = run_->recorder;
  lock.unlock();
  return recorder.merged_with(usage_);
}

void UsageLog::save_run() {
  Usage merged = so_far();
  if (merged == usage_) return;
  merged.stamp = services_.catalog.stamp_after(usage_.stamp);
  keep(std::move(merged));
}

void UsageLog::keep(Usage usage) {
  usage_ = std::move(usage);
  const Outcome error = attempt([&] {
    services_.database.transaction(Database::Commit::lazy, [&] {
      services_.database.execute("INSERT OR REPLACE INTO usage VALUES (?, ?)", number(replica_.vm()), encoded());
    });
  });
  if (error) log::debug("{}", error->what());
  replica_.announce(&Report::usage_stamp, usage_.stamp);
  changed();
}

std::string UsageLog::encoded() const {
  wire::Usage stored;
  encode_usage(usage_, &stored);
  return stored.SerializeAsString();
}

void UsageLog::take_if_newer(std::string_view bytes) {
  attempt([&] {
    if (const auto heard = parse<wire::Usage>(bytes, "usage"); heard.stamp() > usage_.stamp) keep(decode_usage(heard));
  });
}

void UsageLog::erase() {
  services_.database.transaction(Database::Commit::lazy, [&] {
    services_.database.execute("DELETE FROM usage WHERE vm = ?", number(replica_.vm()));
  });
}

void UsageLog::answer(const Asker& asker) const {
  wire::Message message;
  encode_usage(usage_, message.mutable_usage());
  services_.mesh.reply(asker, message);
}

void UsageLog::fetch_newer() {
  if (fetching_) return;
  if (services_.loop.now() < next_fetch_) return timer_.at(next_fetch_);
  for (const Neighbour& peer : services_.links.neighbours(replica_.vm())) {
    if (peer.link == LinkKind::metered || peer.report == nullptr || peer.report->usage_stamp <= usage_.stamp) continue;
    fetching_ = true;
    wire::Message message;
    message.mutable_usage_request()->set_vm(number(replica_.vm()));
    return services_.mesh.request(peer.id, message, 10s, lifetime_.guard([this](const Reply& reply) {
      fetching_ = false;
      next_fetch_ = services_.loop.now() + 1s;
      wake();
      if (!reply.error && reply.message.usage().stamp() > usage_.stamp) keep(decode_usage(reply.message.usage()));
    }));
  }
}

}  // namespace vmroam
