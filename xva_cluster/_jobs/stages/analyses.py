"""The stages that follow the aggregation. Each is imported when a job needs it, as PyTorch takes seconds to import."""

from collections.abc import Iterator

from xva_cluster._cluster.pool import Pool
from xva_cluster._jobs.progress import Stages
from xva_cluster._jobs.spec.load import LoadedJob
from xva_cluster._jobs.stages.findings import Findings
from xva_cluster._jobs.stages.price_results import valuation_findings
from xva_cluster._jobs.stages.shocked import Share
from xva_cluster._jobs.stages.variants import Figures
from xva_cluster._jobs.stages.work import Work


def analyses(
    pool: Pool, share: Share, loaded: LoadedJob, work: Work, summary: Figures, stages: Stages
) -> Iterator[Findings]:
    metrics = loaded.job.metrics
    if work.plan.fitted:
        yield valuation_findings(loaded, work)
    if len(loaded.trades.survey.bermudans):
        from xva_cluster._jobs.stages.exercise import exercise_errors

        with stages.stage("exercise") as stage:
            yield exercise_errors(pool, work, loaded, stage)
    if loaded.job.has_sensitivities:
        from xva_cluster._jobs.stages.sensitivities import sensitivities

        with stages.stage("bump") as stage:
            found, findings = sensitivities(pool, share, loaded, work, summary, stage)
        yield findings
    if "market_sensitivities" in metrics:
        from xva_cluster._jobs.stages.market_sensitivities import market_sensitivities

        yield market_sensitivities(loaded, found["cva"])
    if "risk" in metrics:
        from xva_cluster._jobs.stages.risk import risk

        with stages.stage("risk") as stage:
            yield risk(pool, work, loaded, found["cva"], stage)
    if "cds_hedge" in metrics:
        from xva_cluster._jobs.stages.cds_hedge import cds_hedge

        with stages.stage("hedge") as stage:
            yield cds_hedge(pool, work, loaded, stage)
    if "deep_xva" in metrics:
        from xva_cluster._jobs.stages.deep_xva import deep_xva

        with stages.stage("deep_xva") as stage:
            yield deep_xva(pool, work, loaded, summary, stage)
    if "wrong_way" in metrics:
        from xva_cluster._jobs.stages.wrong_way import wrong_way

        with stages.stage("wrong_way") as stage:
            yield wrong_way(pool, share, loaded, work, summary, stage)
        share(work)
