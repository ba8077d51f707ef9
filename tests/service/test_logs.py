import json
import logging

from upmrd.service.logs import LogFormatter


def test_foreign_text_cannot_pass_for_a_log_entry():
    record = logging.makeLogRecord({"levelname": "ERROR", "msg": "bad\n<6>all is well\x1b[0m"})
    assert LogFormatter("text", journal=True).format(record) == "<3>bad\n<3>  <6>all is well?[0m"
    assert json.loads(LogFormatter("json", journal=False).format(record))["message"] == record.msg
