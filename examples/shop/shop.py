"""A shop's background work. README.md says how to run it."""

from dataclasses import dataclass
from datetime import datetime

from ztick import App

app = App("shop")


@dataclass
class Customer:
    id: int
    name: str
    zone: str


def send(customer: Customer, text: str) -> str:
    """Stands for a mail server."""
    print(f"to {customer.name}: {text}", flush=True)
    return text


@app.task(retries=5, timeout="2m")
def welcome(customer: Customer) -> str:
    return send(customer, f"Welcome, {customer.name}")


@app.task(retries=5)
def end_trial(customer: Customer) -> None:
    nightly_report.handle(customer.id).remove()
    send(customer, "Your trial has ended")


@app.task(retries=5)
def remind(customer: Customer, text: str) -> None:
    send(customer, f"Reminder: {text}")


@app.task(retries=3, concurrency=4)
def nightly_report(customer: Customer) -> None:
    send(customer, "Your report")


def sign_up(customer: Customer) -> None:
    """Each job has the customer's id, so a double click makes no second one."""
    end_trial.using(id=customer.id, at="+14d").enqueue(customer)
    nightly_report.using(id=customer.id, cron="30 2 * * *", tz=customer.zone).enqueue(customer)


def pay(customer: Customer) -> None:
    end_trial.handle(customer.id).remove()


def set_reminder(customer: Customer, number: int, at: datetime, text: str) -> bool:
    """Also edits one. False if it has gone out already."""
    return remind.using(key=customer.id, id=number, at=at, replace=True).enqueue(customer, text).created


if __name__ == "__main__":
    ada = Customer(1, "Ada", "Europe/London")
    sign_up(ada)
    print("the worker says:", welcome.enqueue(ada).result(timeout=30))
