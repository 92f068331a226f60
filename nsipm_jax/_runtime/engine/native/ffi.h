// What the entries from XLA have in common.
#pragma once

#include <algorithm>

#include "xla/ffi/api/c_api.h"

namespace engine {

inline XLA_FFI_Error* failure(const XLA_FFI_CallFrame& frame, XLA_FFI_Error_Code code,
                              const char* text) {
  XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, text, code};
  return frame.api->XLA_FFI_Error_Create(&error);
}

// Whether XLA only asks about the entry, and has now been told.
inline bool has_answered(const XLA_FFI_CallFrame& frame) {
  auto* const query = frame.extension_start;
  if (!query || query->type != XLA_FFI_Extension_Metadata) return false;
  auto* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(query)->metadata;
  // A wheel may be built with a newer XLA than it runs with, and needs nothing of it.
  const int minor = frame.api ? frame.api->api_version.minor_version : XLA_FFI_API_MINOR;
  metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                           std::min(minor, XLA_FFI_API_MINOR)};
  metadata->traits = 0;
  metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
  return true;
}

}  // namespace engine
