// Makes a vault's next survey from its last. It blocks.
#pragma once

#include "agent/vault/survey.hpp"

namespace vmroam::vault {

// A `usual` look lists the packs only if something suggests that any has gone. A `counted` one always does, and a
// `thorough` one also works all else out again.
enum class Depth { usual, counted, thorough };

// Returns the survey of a `log` that has just been listed. `last` may be null. If nothing has changed, it makes no
// request, and returns `last`.
SurveyPtr resurvey(Objects& objects, const SurveyPtr& last, const Listing& log, Depth depth);

// Returns what a survey would be if these objects were doomed too. Their blocks stay where they are located.
SurveyPtr with_doomed(Objects& objects, const Survey& survey, const std::set<ObjectName>& doomed);

}  // namespace vmroam::vault
