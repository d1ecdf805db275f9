// Converts between our values and their Protocol Buffers. Decoding checks everything, and throws on nonsense.
#pragma once

#include <map>

#include <string>
#include <string_view>
#include <vector>

#include "common/error.hpp"
#include "common/model/checkpoint.hpp"
#include "common/model/map_difference.hpp"
#include "common/model/records.hpp"

namespace vmroam {

namespace wire {
class CheckpointDelta;
class CheckpointId;
class Extents;
class Failure;
class Manifest;
class Mark;
class Member;
class Report;
class Term;
class TermRank;
class Vm;
}  // namespace wire

// These write a value into `out`, which must be empty.
void encode(const Error& value, wire::Failure* out);
void encode(const CheckpointId& value, wire::CheckpointId* out);
void encode(const TermRank& value, wire::TermRank* out);
void encode(const Term& value, wire::Term* out);
void encode(const Mark& value, wire::Mark* out);
void encode(const Manifest& value, wire::Manifest* out);
void encode(const std::vector<Piece>& value, wire::Extents* out);
void encode(const Member& value, wire::Member* out);
void encode(const VmRecord& value, wire::Vm* out);
void encode(const Report& value, wire::Report* out);

// These read a value, and throw if it is malformed or beyond our limits.
Error decode(const wire::Failure& in);
CheckpointId decode(const wire::CheckpointId& in);
TermRank decode(const wire::TermRank& in);
Term decode(const wire::Term& in);
Mark decode(const wire::Mark& in);
Manifest decode(const wire::Manifest& in);
std::vector<Piece> decode(const wire::Extents& in);
Member decode(const wire::Member& in);
VmRecord decode(const wire::Vm& in);
Report decode(const wire::Report& in);
PublicKey decode_key(std::string_view bytes);
WallTime decode_time(int64_t milliseconds);

// Writes all of the delta from `base` to `checkpoint` but its extents. `base` may be null.
void encode_head(const Checkpoint& checkpoint, const Checkpoint* base, wire::CheckpointDelta* out);
// Returns the checkpoint that a delta describes, before its extents are applied. Throws unless `base` is the one that
// it names, or null if it names none.
Checkpoint decode_head(const wire::CheckpointDelta& in, const Checkpoint* base);
// These write and read the part of a delta that changes the map.
void encode(const MapDifference& value, wire::CheckpointDelta* out);
MapDifference decode_difference(const wire::CheckpointDelta& in);
// Applies that part to the checkpoint's map, and returns how many ranges it had. Throws if an extent is newer than the
// checkpoint.
size_t apply_difference(const wire::CheckpointDelta& in, Checkpoint& checkpoint);

// Parses a message. If it cannot, it throws an error that says that `what` is damaged.
template <class Message>
Message parse(std::string_view bytes, std::string_view what) {
  Message message;
  if (bytes.size() > INT32_MAX || !message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()))) {
    fail_damaged("{} is damaged", what);
  }
  return message;
}

// Encodes `value` as a `Message`, and returns its bytes.
template <class Message, class Value>
std::string serialized(const Value& value) {
  Message message;
  encode(value, &message);
  return message.SerializeAsString();
}

}  // namespace vmroam
