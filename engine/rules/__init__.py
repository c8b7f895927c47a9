"""The rule book of `docs/rules.md`, written once against the `Book` interface."""
