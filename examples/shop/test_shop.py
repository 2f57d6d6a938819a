from datetime import datetime, timedelta, timezone
from unittest import mock

import pytest
import shop

from ztick.testing import Sandbox

ADA = shop.Customer(1, "Ada", "Asia/Tokyo")


@pytest.fixture
def send():
    with mock.patch("shop.send", side_effect=lambda customer, text: text) as send:
        yield send


def texts(send):
    return [call.args[1] for call in send.call_args_list]


def test_a_trial_ends_after_two_weeks_even_after_a_double_click(ztick_sandbox, send):
    shop.sign_up(ADA)
    shop.sign_up(ADA)
    ztick_sandbox.advance("30d")
    assert texts(send) == ["Your report"] * 14 + ["Your trial has ended"]


def test_a_customer_who_pays_keeps_the_report(ztick_sandbox, send):
    shop.sign_up(ADA)
    shop.pay(ADA)
    ztick_sandbox.advance("30d")
    assert texts(send) == ["Your report"] * 30


def test_the_report_comes_in_the_customers_night(send):
    with Sandbox(shop.app, at="2030-01-01T00:00:00Z") as box:
        shop.sign_up(ADA)
        box.advance(datetime(2030, 1, 1, 17, 29, tzinfo=timezone.utc))
        assert texts(send) == []
        box.advance("1m")
        assert texts(send) == ["Your report"]


def test_a_reminder_can_be_edited_until_it_has_gone_out(ztick_sandbox, send):
    tomorrow = ztick_sandbox.now + timedelta(days=1)
    assert shop.set_reminder(ADA, 7, tomorrow, "tea")
    assert shop.set_reminder(ADA, 7, tomorrow + timedelta(hours=1), "coffee")
    ztick_sandbox.advance("2d")
    assert not shop.set_reminder(ADA, 7, ztick_sandbox.now, "juice")
    ztick_sandbox.advance("2d")
    assert texts(send) == ["Reminder: coffee"]


def test_the_welcome_outlasts_an_outage_of_the_mail_server(ztick_sandbox, send):
    send.side_effect = [ConnectionError(), ConnectionError(), "sent"]
    handle = shop.welcome.enqueue(ADA)
    ztick_sandbox.advance("1m")
    assert handle.result(timeout=0) == "sent"
    assert [failed.attempt for failed in ztick_sandbox.failed] == [1, 2]
