#include "agent/memory/mirror_update.hpp"

namespace vmroam {
namespace {

// Whether enough words that are more than zeroes have stayed in their places.
bool resembles(ByteView page, ByteView before) {
  size_t kept = 0;
  for (size_t offset = 0; offset < kPageBytes; offset += sizeof(uint64_t)) {
    uint64_t now = 0;
    uint64_t then = 0;
    std::memcpy(&now, &page[offset], sizeof now);
    std::memcpy(&then, &before[offset], sizeof then);
    kept += now == then && now != 0 ? 1 : 0;
  }
  return kept >= 4;
}

}  // namespace

uint64_t MirrorUpdate::next_unknown(uint64_t number, uint64_t end) const {
  for (const MirrorSender* sender : senders) end = sender->next_unknown(number, end);
  return end;
}

bool MirrorUpdate::put(uint64_t number, ByteView page, MirrorSender::Offer offer) {
  if (number >= mirror_.pages()) fail_mirror("the guest has more memory than its mirror");
  const PageTag tag = mirror_.tag_of(page);
  const PageTag old_tag = mirror_.tag_at(number);
  const bool has_changed = tag != old_tag;
  ByteView before;
  if (has_changed) {
    for (MirrorSender* sender : senders) sender->prepare(number);
    if (tag != kTagOfZeroes && old_tag != kTagOfZeroes) {
      mirror_.read(number, before_);
      if (resembles(page, before_)) before = before_;
    }
    mirror_.write(number, page, tag);
  }
  for (MirrorSender* sender : senders) {
    if (has_changed || sender->next_unknown(number, number + 1) == number) sender->add(number, page, before, offer);
  }
  return has_changed;
}

void MirrorUpdate::sweep(uint64_t number, ByteView page) {
  sweep_to(number);
  put(number, page, sweep_offer_);
  swept_ = number + 1;
}

void MirrorUpdate::sweep_to(uint64_t end) {
  if (end > mirror_.pages()) fail_mirror("the guest has more memory than its mirror");
  while (swept_ < end) {
    const uint64_t used = mirror_.next_used(swept_, end);
    while ((swept_ = next_unknown(swept_, used)) < used) put(swept_++, {}, sweep_offer_);
    if (used < end) put(swept_++, {}, sweep_offer_);
  }
}

void MirrorUpdate::end_sweep() {
  const uint64_t end = mirror_.pages();
  for (MirrorSender* sender : senders) {
    for (uint64_t number = swept_; (number = sender->next_unknown(number, end)) < end; ++number)
      sender->add(number, {}, {}, sweep_offer_);
    sender->flush();
  }
  swept_ = end;
}

}  // namespace vmroam
