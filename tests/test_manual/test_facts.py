"""The manual's tables agree with the code, and its pages keep their form and their words."""

import contextlib
import json
import re
import runpy

import gymnasium as gym
import numpy as np
import pytest

import mxl_agents
import mxl_gym
from helpers import ROOT, play
from manual import PAGES, prose, rows_of, rows_with, source
from mxl_agents.suite import suite_of
from mxl_agents.tunable import BASELINES

LINKS = runpy.run_path(str(ROOT / "docs/glossary_links.py"))
TASK_HEADINGS = ["The problem", "When to choose it", "Spaces", "Settings", "Agents", "Results", "Limits"]


@pytest.mark.parametrize("task", mxl_gym.TASKS)
def test_a_tasks_page_has_the_common_form_its_id_and_its_spaces(task):
    page, env_id = f"docs/{task}.md", mxl_gym.TASK_IDS[task]
    assert source(page).startswith(f"# The {task} task\n")
    assert re.findall(r"(?m)^## (.+)", source(page)) == TASK_HEADINGS
    assert f'gym.make("{env_id}"' in source(page)
    assert [row["name"].split()[0] for row in rows_of("docs/interfaces.md", "id", env_id)] == [task]
    env, sizes = gym.make(env_id), {row[""]: row["by default"] for row in rows_with(page, "by default")}
    assert sizes["action"] == f"{env.action_space.shape[0]} numbers"
    assert sizes["observation"] == f"{env.observation_space.shape[0]} numbers"
    assert f"The default scenario is `{mxl_gym.registered_tasks()[task].preset}`" in prose(page)


@pytest.mark.parametrize("task", mxl_gym.TASKS)
def test_a_tasks_page_lists_its_agents_with_their_parameters_and_feedback(task):
    suite, world = suite_of(task), mxl_gym.build_world(task=task)
    rows = {name: row for row in rows_with(f"docs/{task}.md", "agent") for name in row["agent"].split(", ")}
    assert rows.keys() == {*suite.roster.baselines, *suite.roster.shipped}
    assert "The reference agent." in rows[suite.roster.references(world)[0]]["what it does"]
    kinds = mxl_gym.FEEDBACK_KINDS
    for name, row in rows.items():
        parameters = BASELINES[name].parameters if name in BASELINES else ()
        assert set(re.findall(r"\w+", row["parameters"])) == set(parameters), name
        if "needs" in row:
            mxl_agents.make(name, world.varied(feedback=row["needs"]))
            for less in kinds[: kinds.index(row["needs"])][-1:]:
                with pytest.raises(mxl_gym.InputError, match="feedback"):
                    mxl_agents.make(name, world.varied(feedback=less))


def stated_value(text):
    with contextlib.suppress(ValueError):
        return json.loads(text)
    return text or None


@pytest.mark.parametrize(
    ("page", "owner"), [("scenarios", mxl_gym.Scenario), ("traces", mxl_gym.TraceSettings)]
)
def test_a_table_of_settings_has_the_real_defaults(page, owner):
    rows = {row["setting"].removesuffix(" †"): row for row in rows_with(f"docs/{page}.md", "setting")}
    assert len(rows) > 10
    for name, row in rows.items():
        field = owner.model_fields.get(name)  # None for a setting in other units
        np.testing.assert_equal(stated_value(row["default"]), field and field.default, name)
        assert not field or row["setting"].endswith("†") == (name in owner.one_or_each_fields()), name


@pytest.mark.parametrize("task", ["queue", "efficiency", "sum-rate", "cells"])
def test_a_tasks_stated_defaults_change_nothing(task):
    rows = rows_with(f"docs/{task}.md", "setting")
    stated = {row["setting"]: stated_value(row["default"]) for row in rows if row["default"]}
    bursty = {"traffic": "bursty"} if stated.pop("traffic", None) else {}  # or its settings have no effect
    plain, spelled_out = (gym.make(mxl_gym.TASK_IDS[task], **own, **bursty) for own in ({}, stated))
    assert stated
    np.testing.assert_equal(play(spelled_out), play(plain))


def test_the_table_of_presets_is_complete():
    assert [row["preset"] for row in rows_with("docs/scenarios.md", "preset")] == list(mxl_gym.PRESETS)


def test_the_table_of_formats_has_their_newest_versions():
    for row in rows_with("docs/development.md", "defined in"):
        versions = re.findall(r"(?i)format_version(?:: int)? = (\d)", source(row["defined in"]))
        assert row["version"] == max(versions)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)<?([^)#>]+)", source(page))
    assert [target for target in targets if not (ROOT / page).parent.joinpath(target).exists()] == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(([^)#]+)", source("README.md")))
    assert set(PAGES) - linked == {"README.md", "docs/index.md", "docs/contributing.md"}


def test_every_page_links_the_glossary_at_a_terms_first_use():
    stale = [page.name for page in LINKS["pages"]() if LINKS["linked"](page) != page.read_text("utf-8")]
    assert stale == [], "run make links"


def test_only_a_terms_first_use_in_prose_is_linked(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# Drop\n`drop` [a drop](x.md) $drop$ path loss, backdrop. Drops, a [drop](glossary.md#drop)."
    )
    text = re.sub(r"\([^(]*glossary.md", "(", LINKS["linked"](page))
    assert text == "# Drop\n`drop` [a drop](x.md) $drop$ path loss, backdrop. [Drops](#drop), a drop."


@pytest.mark.parametrize("page", PAGES)
def test_a_page_uses_the_fields_words(page):
    ours = r"(?i)\b(faces?|masts?|comparators?|codecs?|clairvoyant|(?:every|each|all) seats?|price of rate)\b"
    assert re.findall(ours, re.sub(r"`[^`]*`", "", prose(page))) == []
