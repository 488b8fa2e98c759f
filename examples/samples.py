"""Made-up files for the manual. `python examples/samples.py` writes them into the current folder."""

import csv
import random
from datetime import date, timedelta
from pathlib import Path

# For each theme, its problems and its requests.
THEMES = {
    "late": (
        "My parcel is {days} days late|The courier missed the delivery slot|The parcel has still not arrived"
        "|Tracking has not moved for {days} days|The delivery was delayed again|I am still waiting for my parcel",
        "when will the delivery arrive?|where is my parcel?|can you chase the courier?|I need a delivery date.",
    ),
    "damaged": (
        "The {item} arrived broken|The box was crushed and torn|My {item} came with a crack|The glass is shattered"
        "|There are deep scratches on the {item}|The packaging was wet and dented",
        "please replace the damaged item.|I have photos of the damage.|can you send one that is not broken?"
        "|it was damaged in transit.",
    ),
    "charged": (
        "I was charged twice|My card shows a double payment|The invoice has the wrong amount|You took {sum} too much"
        "|There is an unknown charge on my statement|I paid {sum} more than the price",
        "please refund the extra charge.|I want my money refunded.|when will the refund reach my card?"
        "|can you reverse the payment?",
    ),
    "cancel": (
        "I no longer use my subscription|My membership renewed by itself|The monthly plan is not for me"
        "|My free trial ends in {days} days|I did not want the annual plan|I am ending my membership",
        "please cancel my subscription.|how do I stop the renewal?|cancel the plan before it renews."
        "|where can I unsubscribe?",
    ),
    "password": (
        "I forgot my password|My account is locked|I cannot log in|The login code never comes"
        "|It says my password is wrong|The reset link has expired",
        "how do I reset my password?|please unlock my login.|can you send a new password link?|I need to sign in.",
    ),
    "crash": (
        "The app crashes on start|Since the update the app freezes|The Android app shows a blank screen"
        "|The iPhone app closes by itself|The app hangs when I scroll|The new version keeps crashing",
        "is there a fix for the crash?|reinstalling the app did not help.|is this a known bug?"
        "|restarting my phone does nothing.",
    ),
}
OPENINGS = "Hi.|Hello.|Good morning.|Sorry to bother you.|Quick question.|Me again.|Dear team.|Help!|Hey there."
ASIDES = (
    "This is urgent.|I wrote last week.|Nobody answers.|It is the second time.|I am quite annoyed.|No rush."
    "|I have been a customer for years.|Your chat was useless.|Call me after five.|I am abroad until Friday."
)
ENDINGS = "Thanks.|Thank you.|Regards.|Cheers.|Please reply soon.|Best wishes.|Many thanks."
ITEMS = ["lamp", "mirror", "kettle", "vase", "chair", "monitor"]
MONDAY = date(2025, 3, 3)

# Each segment's usual age, orders a year and basket in dollars, its channel, and its share of newsletter readers.
SEGMENTS = {
    "students": (22, 5, 25, "app", 0.2),
    "families": (41, 30, 90, "web", 0.9),
    "collectors": (63, 8, 420, "store", 0.5),
}

Row = dict[str, object]


def message(theme: str, rng: random.Random) -> str:
    problems, requests = (part.split("|") for part in THEMES[theme])
    opening, aside, ending = (rng.choice(part.split("|")) for part in (OPENINGS, ASIDES, ENDINGS))
    first, second = rng.sample(problems, 2)
    text = f"{opening} {first}. {second}, {rng.choice(requests)} {aside} {ending}"
    return text.format(days=rng.randint(2, 14), item=rng.choice(ITEMS), sum=f"${rng.randint(5, 80)}")


def tickets(counts: dict[str, int], days: range, rng: random.Random) -> list[Row]:
    """Support messages. ``theme`` is the answer, which the manual's runs do not learn from."""
    themes = [theme for theme, count in counts.items() for _ in range(count)]
    rng.shuffle(themes)
    return [
        {
            "ticket_id": f"T{days.start}-{number:04}",
            "day": MONDAY + timedelta(rng.choice(days)),
            "message": message(theme, rng),
            "theme": theme,
        }
        for number, theme in enumerate(themes)
    ]


def customer(number: int, rng: random.Random) -> Row:
    segment = rng.choice(list(SEGMENTS))
    age, orders, basket, channel, readers = SEGMENTS[segment]
    if rng.random() < 0.2:
        channel = rng.choice(["app", "web", "store"])
    return {
        "customer_id": f"C{number:04}",
        "age": round(age * rng.lognormvariate(0, 0.1)) if rng.random() > 0.08 else "",
        "orders": round(orders * rng.lognormvariate(0, 0.3)),
        "basket": f"${basket * rng.lognormvariate(0, 0.3):,.2f}",
        "channel": channel,
        "newsletter": "yes" if rng.random() < readers else "no",
        "segment": segment,
    }


def write(folder: Path) -> None:
    rng = random.Random(0)
    week = {"late": 300, "damaged": 150, "charged": 250, "cancel": 150, "password": 250}
    monday = {"late": 150, "damaged": 35, "charged": 55, "cancel": 35, "crash": 60}
    files = {
        "tickets.csv": tickets(week, range(7), rng),
        "monday.csv": tickets(monday, range(7, 8), rng),
        "customers.csv": [customer(number, rng) for number in range(1500)],
    }
    for name, rows in files.items():
        with (folder / name).open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    write(Path())
