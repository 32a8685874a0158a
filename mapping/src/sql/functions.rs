//! What a call may depend on besides its arguments.

use crate::text::listed;

/// Functions whose result rests on their arguments and the session's settings alone.
const PURE: &str = "abs acos adddate addtime any_value ascii asin atan atan2 avg bin bit_and bit_count bit_length \
    bit_or bit_xor cast ceil ceiling char char_length character_length coalesce concat concat_ws conv convert \
    convert_tz cos cot count crc32 cume_dist date date_add date_format date_sub datediff day dayname dayofmonth \
    dayofweek dayofyear degrees dense_rank elt exp field find_in_set first_value floor format from_base64 from_days \
    from_unixtime greatest group_concat hex hour if ifnull inet6_aton inet6_ntoa inet_aton inet_ntoa insert instr \
    isnull json_array json_arrayagg json_contains json_contains_path json_extract json_keys json_length json_object \
    json_objectagg json_overlaps json_quote json_search json_type json_unquote json_valid json_value lag last_day \
    last_value lcase lead least left length ln locate log log10 log2 lower lpad ltrim makedate maketime max md5 \
    microsecond mid min minute mod month monthname nth_value ntile nullif octet_length ord percent_rank pi pow power \
    quarter quote radians rank regexp_instr regexp_like regexp_replace regexp_substr repeat replace reverse right \
    round row row_number rpad rtrim sec_to_time second sha sha1 sha2 sign sin soundex space sqrt std stddev \
    stddev_pop stddev_samp str_to_date strcmp subdate substr substring substring_index subtime sum tan time \
    time_format time_to_sec timediff timestamp timestampadd timestampdiff to_base64 to_days trim truncate ucase unhex \
    upper var_pop var_samp variance week weekday weekofyear year yearweek";

/// The other built-in functions.
const VOLATILE: &str = "benchmark connection_id curdate current_date current_role current_time current_timestamp \
    current_user curtime database found_rows get_lock is_free_lock is_used_lock last_insert_id localtime \
    localtimestamp now rand release_lock row_count schema session_user sleep sysdate system_user unix_timestamp user \
    utc_date utc_time utc_timestamp uuid uuid_short version";

/// Keywords that read the clock or the session, or move a sequence, with no parentheses.
const VOLATILE_WORDS: &str = "current_date current_role current_time current_timestamp current_user localtime \
    localtimestamp nextval sysdate utc_date utc_time utc_timestamp into lock";

/// Whether a function gives the same result each time.
pub(super) fn is_pure(function: &str) -> bool {
    listed(PURE, function)
}

/// Any other function may be a stored one, which can read any table.
pub(super) fn is_built_in(function: &str) -> bool {
    is_pure(function) || listed(VOLATILE, function)
}

/// Whether a word keeps its statement from being asked again: a variable, the clock, a lock.
pub(super) fn is_volatile_word(word: &str) -> bool {
    word.starts_with('@') || listed(VOLATILE_WORDS, word)
}
