"""A travel assistant: tools that work offline, and requests for it."""

import math
import random
from collections.abc import Callable, Iterator
from datetime import date
from itertools import count, product
from typing import NamedTuple

from langchain_core.tools import BaseTool, StructuredTool


class City(NamedTuple):
    latitude: float
    longitude: float
    currency: str
    greeting: str
    plug: str
    ambulance: str


_CITIES = {
    "Athens": City(37.98, 23.73, "euro", "kalimera", "C and F", "112"),
    "Berlin": City(52.52, 13.40, "euro", "guten Tag", "C and F", "112"),
    "Dublin": City(53.35, -6.26, "euro", "hello", "G", "112"),
    "Istanbul": City(41.01, 28.98, "lira", "merhaba", "C and F", "112"),
    "Lisbon": City(38.72, -9.14, "euro", "bom dia", "C and F", "112"),
    "Madrid": City(40.42, -3.70, "euro", "hola", "C and F", "112"),
    "Oslo": City(59.91, 10.75, "krone", "hei", "C and F", "113"),
    "Paris": City(48.86, 2.35, "euro", "bonjour", "C and E", "15"),
    "Prague": City(50.08, 14.44, "koruna", "ahoj", "C and E", "155"),
    "Rome": City(41.90, 12.50, "euro", "buongiorno", "C, F and L", "112"),
    "Seoul": City(37.57, 126.98, "won", "annyeonghaseyo", "C and F", "119"),
    "Sydney": City(-33.87, 151.21, "Australian dollar", "hello", "I", "000"),
    "Tokyo": City(35.68, 139.69, "yen", "konnichiwa", "A and B", "119"),
    "Toronto": City(43.65, -79.38, "Canadian dollar", "hello", "A and B", "911"),
    "Vienna": City(48.21, 16.37, "euro", "servus", "C and F", "144"),
    "Warsaw": City(52.23, 21.01, "zloty", "witam", "C and E", "112"),
}
_REQUESTS = (
    "I fly to {} {}. What should I know?",
    "Help me get ready for my trip to {} {}.",
    "My first visit to {} is {}. Brief me.",
    "I have a conference in {} {}. Give me the basics.",
    "We move to {} {}. Find out what we need.",
    "I land in {} {}. Look up a few useful facts.",
)
_TIMES = ("tomorrow", "on Friday", "next week", "in May", "this autumn")
_LONDON = math.radians(51.51), math.radians(-0.13)


def requests(rng: random.Random) -> Iterator[str]:
    """Requests that several tools could serve, no two alike."""
    texts = [text.format(*rest) for text, *rest in product(_REQUESTS, _CITIES, _TIMES)]
    rng.shuffle(texts)
    yield from texts
    yield from (f"{rng.choice(texts)} We are {people}." for people in count(2))


def _distance(city: City) -> str:
    here, there = _LONDON[0], math.radians(city.latitude)
    across = math.cos(here) * math.cos(there) * math.cos(math.radians(city.longitude) - _LONDON[1])
    return f"{6371 * math.acos(math.sin(here) * math.sin(there) + across):.0f} km from London."


def _daylight(city: City) -> str:
    day = date.today().timetuple().tm_yday
    declination = math.radians(-23.44 * math.cos(2 * math.pi * (day + 10) / 365))
    angle = math.acos(-math.tan(math.radians(city.latitude)) * math.tan(declination))
    return f"{24 * angle / math.pi:.1f} hours of daylight today."


def _city_in(text: str) -> str | None:
    """The city that a text names. A small model may write a sentence around it."""
    return next((name for name in _CITIES if name.lower() in text.lower()), None)


def _tool(name: str, description: str, answer: Callable[[City], str]) -> BaseTool:
    def run(city: str) -> str:
        found = _city_in(city)
        return answer(_CITIES[found]) if found else f"No data for {city}."

    return StructuredTool.from_function(run, name=name, description=description)


def _search(query: str) -> str:
    city = _city_in(query)
    return f"The guide has a chapter on {city}." if city else "The guide has nothing on it."


# The model doubts which of the look-ups to make, and what to write in a search.
TOOLS = [
    StructuredTool.from_function(_search, name="search", description="Look up the travel guide"),
    _tool("currency", "Look up the local currency", lambda city: f"The {city.currency}."),
    _tool("greeting", "Look up the local greeting", lambda city: f"Say {city.greeting}."),
    _tool("plugs", "Look up the local power plugs", lambda city: f"Type {city.plug}."),
    _tool("ambulance", "Look up the ambulance number", lambda city: f"Dial {city.ambulance}."),
    _tool("daylight", "Look up the hours of daylight", _daylight),
    _tool("distance", "Look up the distance from London", _distance),
]
