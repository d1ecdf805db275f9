// Says what a failed S3 request means: whether to try again, and what to tell the user. Any thread may use it.
#pragma once

#include "agent/object_stores/http_client.hpp"
#include "agent/object_stores/s3_address.hpp"
#include "common/error.hpp"

namespace vmroam {

// Returns whether a server that answered so is busy or unwell, and may serve the same request soon.
bool is_passing_s3_refusal(const HttpAnswer& answer);

// Returns the error for an answer that is not the wanted one. `action` is a verb such as "write to". The text is safe
// to print, and holds neither of the credentials.
Error s3_refusal(const HttpAnswer& answer, std::string_view action, const S3Address& address,
                 const Credentials& credentials);

}  // namespace vmroam
