"""A shop's small database, and questions about it whose answers can be checked."""

import random
import sqlite3
from contextlib import closing
from itertools import chain
from typing import NamedTuple

SCHEMA = """\
customers(id, name, city, age)
products(id, name, category, price)
orders(id, customer_id, product_id, quantity, month)"""

_NAMES = ("Ada", "Ben", "Cleo", "Dev", "Eva", "Finn", "Gus", "Hana", "Ivo", "Jo", "Kim", "Lena")
_CITIES = ("Oslo", "Lima", "Rome", "Cairo", "Tokyo", "Perth")
_PRODUCTS = {
    "kitchen": ("kettle", "pan", "mug"),
    "garden": ("rake", "hose", "spade"),
    "office": ("lamp", "desk", "chair"),
    "toys": ("kite", "puzzle", "robot"),
}
_ITEMS = tuple(chain(*_PRODUCTS.values()))
_MONTHS = tuple(range(1, 13))
_SOLD = "FROM orders o JOIN products p ON p.id = o.product_id"
_BOUGHT = "FROM orders o JOIN customers c ON c.id = o.customer_id"
_QUESTIONS = (
    ("In which city does {} live?", "SELECT city FROM customers WHERE name = ?", _NAMES),
    ("What does the {} cost?", "SELECT price FROM products WHERE name = ?", _ITEMS),
    (
        "How many customers are older than {}?",
        "SELECT COUNT(*) FROM customers WHERE age > ?",
        range(22, 58, 3),
    ),
    (
        "Who is the oldest customer in {}?",
        "SELECT name FROM customers WHERE city = ? ORDER BY age DESC",
        _CITIES,
    ),
    (
        "Which {} product is the cheapest?",
        "SELECT name FROM products WHERE category = ? ORDER BY price",
        _PRODUCTS,
    ),
    (
        "Which product is the dearest of those under {} dollars?",
        "SELECT name FROM products WHERE price < ? ORDER BY price DESC",
        range(40, 100, 5),
    ),
    (
        "How many units were ordered in month {}?",
        "SELECT SUM(quantity) FROM orders WHERE month = ?",
        _MONTHS,
    ),
    ("How many orders did {} place?", f"SELECT COUNT(*) {_BOUGHT} WHERE c.name = ?", _NAMES),
    (
        "How many units of the {} were ordered?",
        f"SELECT SUM(quantity) {_SOLD} WHERE p.name = ?",
        _ITEMS,
    ),
    (
        "What was the revenue in month {}?",
        f"SELECT SUM(quantity * price) {_SOLD} WHERE month = ?",
        _MONTHS,
    ),
    (
        "How many orders came from customers in {}?",
        f"SELECT COUNT(*) {_BOUGHT} WHERE city = ?",
        _CITIES,
    ),
    (
        "How many different customers ordered the {}?",
        f"SELECT COUNT(DISTINCT customer_id) {_SOLD} WHERE p.name = ?",
        _ITEMS,
    ),
)
_SHOWN_ROWS, _MOST_STEPS = 3, 1_000_000


class Task(NamedTuple):
    """A question and its right answer."""

    question: str
    answer: str

    def is_answered_by(self, given: object) -> bool:
        """Whether `given` is the answer, whatever its case or its way to write a whole number."""
        return str(given).strip().lstrip("$").removesuffix(".0").lower() == self.answer.lower()


def tasks() -> list[Task]:
    """Every question, in a fixed order that mixes their kinds."""
    with closing(_database()) as database:
        found = [
            Task(question.format(value), str(database.execute(query, [value]).fetchone()[0]))
            for question, query, values in _QUESTIONS
            for value in values
        ]
    return random.Random(0).sample(found, len(found))


def run(query: str) -> str:
    """A query's first rows or its error, as the agent sees them. It runs on a copy of its own."""
    with closing(_database()) as database:
        database.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)  # So that it can reach no file.
        database.set_progress_handler(lambda: 1, _MOST_STEPS)
        try:
            rows = database.execute(query).fetchmany(_SHOWN_ROWS)
        except sqlite3.Error as error:
            return f"Error: {error}. Fix the query."
    return "; ".join(", ".join(map(str, row)) for row in rows) or "No rows. Fix the query."


def _database() -> sqlite3.Connection:
    rng, database = random.Random(0), sqlite3.connect(":memory:")
    ages, prices = iter(rng.sample(range(19, 70), 12)), iter(rng.sample(range(5, 100), 12))
    tables = (
        [(name, _CITIES[at % len(_CITIES)], next(ages)) for at, name in enumerate(_NAMES)],
        [(name, kind, next(prices)) for kind, names in _PRODUCTS.items() for name in names],
        [tuple(rng.randint(1, most) for most in (12, 12, 5, 12)) for _ in range(120)],
    )
    for table, rows in zip(SCHEMA.splitlines(), tables, strict=True):
        database.execute(f"CREATE TABLE {table}")
        insert = f"INSERT INTO {table.partition('(')[0]} VALUES (?{', ?' * len(rows[0])})"
        database.executemany(insert, [(at, *row) for at, row in enumerate(rows, 1)])
    return database
