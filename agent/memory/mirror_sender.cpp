#include "agent/memory/mirror_sender.hpp"

#include <algorithm>

#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

// Beyond this, edits are given up for whole pages, which wait in the mirror.
constexpr uint64_t kMaxOutboxBytes = 32 * kMiB;
constexpr uint64_t kPagesPerTrial = 32;

}  // namespace

void describe_mirror(Mirror& mirror, wire::MirrorOffer& offer) {
  offer.set_key(std::string(text_of(mirror.key())));
  offer.set_pages(mirror.pages());
  offer.set_root(std::string(text_of(mirror.root())));
}

void MirrorSender::Mean::add(double sum, size_t count) {
  value = (value * weight + sum) / (weight + static_cast<double>(count));
  weight = std::min(memory, weight + static_cast<double>(count));
}

MirrorSender::MirrorSender(Mirror& mirror, const wire::MirrorReply& reply, bool is_near, Send send)
    : mirror_(mirror),
      is_near_(is_near),
      send_(std::move(send)),
      states_(mirror.pages(), State::same),
      effort_(is_near) {
  if (reply.packed_leaves().empty()) return;
  const std::vector<uint64_t> ours = mirror.leaves();
  Bytes theirs(ours.size() * sizeof(uint64_t));
  decompress(bytes_of(reply.packed_leaves()), theirs);
  for (size_t group = 0; group < ours.size(); ++group) {
    if (!std::ranges::equal(memory_of(ours[group]),
                            ByteView(theirs).subspan(group * sizeof(uint64_t), sizeof(uint64_t))))
      std::fill_n(&states_[group * kGroupPages], kGroupPages, State::unknown);
  }
}

uint64_t MirrorSender::next_unknown(uint64_t number, uint64_t end) const {
  const auto states = std::span(states_).first(end).subspan(number);
  return number + static_cast<uint64_t>(std::ranges::find(states, State::unknown) - states.begin());
}

void MirrorSender::prepare(uint64_t number) {
  if (states_[number] == State::queued) flush();
}

void MirrorSender::enqueue(std::vector<uint64_t>& queue, uint64_t number) {
  queue.push_back(number);
  states_[number] = State::queued;
}

void MirrorSender::add(uint64_t number, ByteView page, ByteView before, Offer offer) {
  State& state = states_[number];
  if (state == State::offered) state = State::changed_since_offer;
  if (state != State::same && state != State::unknown) return;
  ++owed_pages_;
  if (mirror_.tag_at(number) == kTagOfZeroes) {
    enqueue(zeroes_, number);
    if (zeroes_.size() == kMaxListedPages) pack_zeroes();
  } else if (state == State::same && !before.empty() && outbox_bytes_ < kMaxOutboxBytes) {
    enqueue(edits_, number);
    append(edited_, page);
    append(bases_, before);
    if (edits_.size() >= batch_pages(edit_cost_)) pack_edits();
  } else if (offer == Offer::yes) {
    enqueue(offers_, number);
    if (offers_.size() == kMaxPackedPages) pack_offers();
  } else {
    note_missing(number);
  }
}

void MirrorSender::note_missing(uint64_t number) {
  states_[number] = State::missing;
  uint64_t weight = 0;
  if (const uint64_t hash = mirror_.hash_at(number); hash % kPagesPerTrial == 0 && mirror_.number_of(hash) == number) {
    Bytes page(kPageBytes);
    mirror_.read(number, page);
    weight = kPagesPerTrial * compress(page, 1).size();
  }
  missing_.push_back({static_cast<uint32_t>(number), static_cast<uint32_t>(weight)});
  missing_weight_ += weight;
}

void MirrorSender::add(wire::ChannelMessage message) {
  outbox_bytes_ += message.ByteSizeLong();
  outbox_.push_back(std::move(message));
}

// Several messages must fit into the budget, or the link would wait for each acknowledgement.
size_t MirrorSender::batch_pages(const Mean& cost) const {
  return std::clamp<size_t>(static_cast<size_t>(static_cast<double>(budget_bytes_) / 5 / (cost.value + 1)), 8,
                            kMaxPackedPages);
}

// Empties the queue into a message.
wire::ChannelMessage MirrorSender::list(wire::MirrorPages::Form form, std::vector<uint64_t>& queue, State state) {
  wire::ChannelMessage message;
  message.mutable_mirror_pages()->set_form(form);
  uint64_t last = 0;
  for (const uint64_t number : queue) {
    message.mutable_mirror_pages()->add_steps(static_cast<int64_t>(number - std::exchange(last, number)));
    states_[number] = state;
  }
  if (state == State::same) owed_pages_ -= queue.size();
  queue.clear();
  return message;
}

void MirrorSender::pack_zeroes() { add(list(wire::MirrorPages::ZEROES, zeroes_, State::same)); }

void MirrorSender::pack_offers() {
  OpenOffer& open = open_offers_.emplace_back(OpenOffer{offers_, {}});
  wire::ChannelMessage message = list(wire::MirrorPages::OFFERED, offers_, State::offered);
  for (const uint64_t number : open.numbers) {
    open.tags.push_back(mirror_.tag_at(number));
    message.mutable_mirror_pages()->add_hashes(mirror_.hash_at(number));
  }
  offered_pages_ += open.numbers.size();
  add(std::move(message));
}

void MirrorSender::pack_edits() {
  const Bytes packed = compress(edited_, is_near_ ? 3 : 6, bases_);
  edit_cost_.add(static_cast<double>(packed.size()), edits_.size());
  wire::ChannelMessage message = list(wire::MirrorPages::EDITED, edits_, State::same);
  message.mutable_mirror_pages()->set_packed(std::string(text_of(packed)));
  add(std::move(message));
  edited_.clear();
  bases_.clear();
}

void MirrorSender::pack_missing() {
  const Instant began = real_now();
  std::vector<uint64_t> whole, copied, sources;
  Bytes pages;
  const uint64_t weight_before = missing_weight_;
  const size_t enough = batch_pages(whole_cost_);
  pages.reserve(enough * kPageBytes);
  for (; !missing_.empty() && whole.size() < enough && copied.size() < kMaxListedPages; missing_.pop_front()) {
    const uint64_t number = missing_.front().number;
    missing_weight_ -= missing_.front().weight;
    const std::optional<uint64_t> twin = mirror_.number_of(mirror_.hash_at(number));
    if (twin && states_[*twin] == State::same && mirror_.tag_at(*twin) == mirror_.tag_at(number)) {
      copied.push_back(number);
      sources.push_back(*twin);
    } else {
      whole.push_back(number);
      pages.resize(pages.size() + kPageBytes);
      mirror_.read(number, ByteSpan(pages).last(kPageBytes));
      states_[number] = State::same;
    }
  }
  const Bytes packed = whole.empty() ? Bytes() : compressor_.add(pages, effort_.level());
  effort_.note(began, real_now(), !missing_.empty());
  whole_cost_.add(static_cast<double>(packed.size()), whole.size() + copied.size());
  cost_of_weight_.add(static_cast<double>(packed.size()), weight_before - missing_weight_);
  if (!whole.empty()) {
    wire::ChannelMessage message = list(wire::MirrorPages::WHOLE, whole, State::same);
    message.mutable_mirror_pages()->set_packed(std::string(text_of(packed)));
    add(std::move(message));
  }
  if (copied.empty()) return;
  wire::ChannelMessage message = list(wire::MirrorPages::COPIED, copied, State::same);
  message.mutable_mirror_pages()->mutable_sources()->Add(sources.begin(), sources.end());
  add(std::move(message));
}

void MirrorSender::flush() {
  if (!offers_.empty()) pack_offers();
  if (!zeroes_.empty()) pack_zeroes();
  if (!edits_.empty()) pack_edits();
}

void MirrorSender::pump(uint64_t budget_bytes) {
  for (budget_bytes_ = budget_bytes; in_flight_bytes_ < budget_bytes; outbox_.pop_front()) {
    if (outbox_.empty() && !missing_.empty()) pack_missing();
    if (outbox_.empty()) return;
    send_(outbox_.front());
    const uint64_t size = in_flight_.emplace_back(outbox_.front().ByteSizeLong());
    outbox_bytes_ -= size;
    in_flight_bytes_ += size;
  }
}

bool MirrorSender::handle(const wire::ChannelMessage& message) {
  if (!message.has_answer() && !message.has_taken()) return false;
  if (in_flight_.empty()) fail("a peer has acknowledged pages that were never sent");
  in_flight_bytes_ -= in_flight_.front();
  done_bytes_ += in_flight_.front();
  in_flight_.pop_front();
  if (message.has_answer()) take_answer(message.answer());
  return true;
}

void MirrorSender::take_answer(const wire::PageAnswer& answer) {
  if (open_offers_.empty() || answer.found().size() != (open_offers_.front().numbers.size() + 7) / 8)
    fail("an answer does not fit its offer");
  const OpenOffer offer = std::move(open_offers_.front());
  open_offers_.pop_front();
  const auto is_found = [&](size_t index) { return (bytes_of(answer.found())[index / 8] >> index % 8 & 1) != 0; };
  Bytes tags;
  for (size_t index = 0; index < offer.numbers.size(); ++index) {
    if (is_found(index)) append(tags, memory_of(offer.tags[index]));
  }
  // A guest can make two pages with one XXH3.
  const bool is_proven = text_of(digest(tags)) == answer.digest();
  const size_t missing_before = missing_.size();
  for (size_t index = 0; index < offer.numbers.size(); ++index) {
    State& state = states_[offer.numbers[index]];
    if (is_proven && is_found(index) && state == State::offered) {
      state = State::same;
      --owed_pages_;
    } else {
      note_missing(offer.numbers[index]);
    }
  }
  offered_pages_ -= offer.numbers.size();
  missing_share_.add(static_cast<double>(missing_.size() - missing_before), offer.numbers.size());
}

uint64_t MirrorSender::backlog_bytes() const {
  const auto times = [](uint64_t count, double cost) {
    return static_cast<uint64_t>(static_cast<double>(count) * cost);
  };
  const uint64_t missing = missing_.size() > kMaxListedPages ? times(missing_weight_, cost_of_weight_.value)
                                                             : times(missing_.size(), whole_cost_.value);
  return outbox_bytes_ + in_flight_bytes_ + missing + times(edits_.size(), edit_cost_.value) +
         times(offered_pages_ + offers_.size(), missing_share_.value * whole_cost_.value);
}

}  // namespace vmroam
