"""Sets jobs and a rule through the client that openapi-python-client has generated. Takes the daemon's URL."""

import sys

from generated import Client
from generated.api.default import get_job, post_jobs, put_job, put_rule
from generated.models import (
    Job,
    JobRequest,
    JobWithId,
    Rule,
    RuleRequest,
    ShellRunner,
    Status,
)

client = Client(base_url=sys.argv[1])
runner = ShellRunner(type_="shell", command="true")
rule = put_rule.sync("python", client=client, body=RuleRequest(pattern="python.", runner=runner))
assert isinstance(rule, Rule) and rule.runner == runner, rule

job = put_job.sync("python.1", client=client, body=JobRequest(execution="+1h", payload={"n": 1}))
assert isinstance(job, Job) and job.status is Status.PLANNED and job.payload == {"n": 1}, job

post_jobs.sync(client=client, body=[JobWithId(id="python.2", execution="+1h")])
job = get_job.sync("python.2", client=client)
assert isinstance(job, Job) and job.id == "python.2", job
